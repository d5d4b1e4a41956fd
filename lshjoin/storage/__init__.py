"""The one door to inputs, outputs and work directories. No other package touches the file system for those."""
