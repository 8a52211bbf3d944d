"""What the `FlawDetector` is told of each indication. It means the same for every probe."""
