"""Any table from any file: text, formats, numbers and dates."""
