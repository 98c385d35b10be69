# Lets a user with the roles `reader` and `moacs-reader` do a dry run. It grants no write.
# Merge it into Placement's policy.yaml. The role is one of its own because every member of
# every project has `reader`, and these rules show the whole cloud.
"placement:resource_providers:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
"placement:resource_providers:inventories:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
"placement:resource_providers:allocations:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
"placement:resource_providers:traits:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
"placement:resource_providers:aggregates:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
"placement:allocation_candidates:list": "rule:admin_or_service_api or (role:reader and role:moacs-reader)"
