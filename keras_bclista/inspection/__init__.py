"""From a capture to a setup, images, indications and a report."""
