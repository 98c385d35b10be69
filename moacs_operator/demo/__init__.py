"""`moacs demo --web`: the real daemon on a fake cloud that has a past and busy tenants."""
