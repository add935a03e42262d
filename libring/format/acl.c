#include "format/acl.h"

#include <endian.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>

#define HEADER_BYTES sizeof(struct posix_acl_xattr_header)
#define ENTRY_BYTES sizeof(struct posix_acl_xattr_entry)
#define RIGHTS_AT offsetof(struct posix_acl_xattr_entry, e_perm)

bool acl_read(struct span acl, size_t index, struct acl_entry *out)
{
    struct posix_acl_xattr_entry entry;
    if (HEADER_BYTES + (index + 1) * ENTRY_BYTES > acl.size)
        return false;
    memcpy(&entry, acl.data + HEADER_BYTES + index * ENTRY_BYTES, sizeof entry);
    *out = (struct acl_entry){le16toh(entry.e_tag), le16toh(entry.e_perm), le32toh(entry.e_id)};
    return true;
}

static unsigned tags_of(struct span acl)
{
    unsigned tags = 0;
    struct acl_entry entry;
    for (size_t i = 0; acl_read(acl, i, &entry); i++)
        tags |= entry.tag;
    return tags;
}

bool acl_is_valid(struct span acl)
{
    struct posix_acl_xattr_header header;
    if (acl.size < HEADER_BYTES || (acl.size - HEADER_BYTES) % ENTRY_BYTES)
        return false;
    memcpy(&header, acl.data, sizeof header);
    if (le32toh(header.a_version) != POSIX_ACL_XATTR_VERSION)
        return false;

    /* Each tag is one bit, and they must come in rising order; only named ones may repeat. */
    const unsigned named = ACL_USER | ACL_GROUP, needed = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
    unsigned last = 0;
    struct acl_entry entry;
    for (size_t i = 0; acl_read(acl, i, &entry); i++) {
        unsigned tag = entry.tag;
        if (!tag || tag > ACL_OTHER || (tag & (tag - 1)) || tag < last ||
            (tag == last && !(tag & named)) || entry.rights > S_IRWXO)
            return false;
        last = tag;
    }
    unsigned tags = tags_of(acl);
    return (tags & needed) == needed && (!(tags & named) || (tags & ACL_MASK));
}

/* Where in the mode an entry's rights show, or -1. A mask takes the owning group's place. */
static int mode_shift(unsigned tag, unsigned all_tags)
{
    if (tag == ACL_USER_OBJ)
        return 6;
    if (tag == (all_tags & ACL_MASK ? ACL_MASK : ACL_GROUP_OBJ))
        return 3;
    return tag == ACL_OTHER ? 0 : -1;
}

uint32_t acl_to_mode(struct span acl, bool *says_no_more)
{
    unsigned tags = tags_of(acl);
    uint32_t mode = 0;
    struct acl_entry entry;
    for (size_t i = 0; acl_read(acl, i, &entry); i++) {
        int shift = mode_shift(entry.tag, tags);
        if (shift >= 0)
            mode |= entry.rights << shift;
    }
    *says_no_more = !(tags & ACL_MASK);
    return mode;
}

void acl_set_mode(uint8_t *bytes, size_t size, uint32_t mode)
{
    struct span acl = span_of(bytes, size);
    unsigned tags = tags_of(acl);
    struct acl_entry entry;
    for (size_t i = 0; acl_read(acl, i, &entry); i++) {
        int shift = mode_shift(entry.tag, tags);
        uint16_t rights = htole16(shift < 0 ? entry.rights : mode >> shift & S_IRWXO);
        memcpy(bytes + HEADER_BYTES + i * ENTRY_BYTES + RIGHTS_AT, &rights, sizeof rights);
    }
}
