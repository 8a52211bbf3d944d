"""What is written for people: tables, pictures and `report.json`."""
