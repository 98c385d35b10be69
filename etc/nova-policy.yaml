# These rules let a user with the roles `reader` and `moacs-reader` do a dry run. They give no
# write access. Merge them into Nova's policy.yaml.
#
# The rules show the whole cloud. They require the separate role `moacs-reader`, because every
# member of every project has `reader`.
# They also allow system readers, because some releases of Nova allow them by default.
# No policy lets this user see the server groups or diagnostics of other projects. See
# docs/tutorial.md.
"moacs_read": "rule:context_is_admin or (role:reader and (system_scope:all or role:moacs-reader))"
"os_compute_api:os-services:list": "rule:moacs_read"
"os_compute_api:os-hypervisors:list-detail": "rule:moacs_read"
"os_compute_api:os-aggregates:index": "rule:moacs_read"
"os_compute_api:servers:detail:get_all_tenants": "rule:moacs_read"
"os_compute_api:os-extended-server-attributes": "rule:moacs_read"
