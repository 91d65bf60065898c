"""Reading and writing scans and volumes."""
