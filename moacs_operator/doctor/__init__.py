"""The checks of `moacs doctor`. None of them changes the cloud."""
