"""Types, checks, arrays, devices and tables, which every floor may use."""
