"""What a feeder's meters recorded: from a file to quarter-hours of readings and set points."""
