"""The Actor, which every operation that changes the cloud takes."""
