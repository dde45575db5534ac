"""The hidden chain: its states, the moves between them and the laws of their stays."""
