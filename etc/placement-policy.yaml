# These rules let a user with the roles `reader` and `moacs-reader` do a dry run. They give no
# write access. Merge them into Placement's policy.yaml.
#
# The rules show the whole cloud. They require the separate role `moacs-reader`, because every
# member of every project has `reader`.
# They refer only to roles, because Placement's own rules differ between releases. A reference to a
# missing rule denies access to everyone, including Nova's scheduler.
"moacs_read": "role:admin or role:service or (role:reader and (system_scope:all or role:moacs-reader))"
"placement:resource_providers:list": "rule:moacs_read"
"placement:resource_providers:inventories:list": "rule:moacs_read"
"placement:resource_providers:allocations:list": "rule:moacs_read"
"placement:resource_providers:traits:list": "rule:moacs_read"
"placement:resource_providers:aggregates:list": "rule:moacs_read"
"placement:allocation_candidates:list": "rule:moacs_read"
