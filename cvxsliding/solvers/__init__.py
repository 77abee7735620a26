"""The methods, which propose answers, and the driver, which takes them to the judge."""
