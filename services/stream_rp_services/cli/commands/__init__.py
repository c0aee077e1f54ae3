"""The commands. Each module declares its options and says what is done with them."""
