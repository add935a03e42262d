/* acl.h: POSIX ACLs in Linux's format for xattrs. */
#pragma once
#include <linux/posix_acl.h>

#include "base/span.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

struct acl_entry {
    unsigned tag, rights;
    uint32_t id;
};

/* False past the last entry. */
bool acl_read(struct span acl, size_t index, struct acl_entry *out);

bool acl_is_valid(struct span acl);

/* The permission bits of a valid ACL, and whether they say all that it does. */
uint32_t acl_to_mode(struct span acl, bool *says_no_more);

/* Makes a valid ACL give these permission bits. */
void acl_set_mode(uint8_t *bytes, size_t size, uint32_t mode);
