"""Step 4, for people: tables, pictures, the page and `report.json`."""
