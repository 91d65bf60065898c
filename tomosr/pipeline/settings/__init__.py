"""What the header, the user and the defaults say, as typed settings."""
