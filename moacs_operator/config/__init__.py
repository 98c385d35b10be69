"""The configuration: its options, its file, and the sample made from them."""
