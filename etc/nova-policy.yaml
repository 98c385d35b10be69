# Lets a user with the roles `reader` and `moacs-reader` do a dry run. It grants no write.
# Merge it into Nova's policy.yaml. The role is one of its own because every member of
# every project has `reader`, and these rules show the whole cloud.
# No policy can show it other projects' server groups or diagnostics: see docs/getting-started.md.
"os_compute_api:os-services:list": "rule:context_is_admin or (role:reader and role:moacs-reader)"
"os_compute_api:os-hypervisors:list-detail": "rule:context_is_admin or (role:reader and role:moacs-reader)"
"os_compute_api:os-aggregates:index": "rule:context_is_admin or (role:reader and role:moacs-reader)"
"os_compute_api:servers:detail:get_all_tenants": "rule:context_is_admin or (role:reader and role:moacs-reader)"
"os_compute_api:os-extended-server-attributes": "rule:context_is_admin or (role:reader and role:moacs-reader)"
