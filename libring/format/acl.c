#include "format/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>

#define HEADER_BYTES sizeof(struct posix_acl_xattr_header)
#define ENTRY_BYTES sizeof(struct posix_acl_xattr_entry)

static size_t entry_count(struct span acl)
{
    return (acl.size - HEADER_BYTES) / ENTRY_BYTES;
}

static struct posix_acl_xattr_entry entry_at(struct span acl, size_t index)
{
    struct posix_acl_xattr_entry entry;
    memcpy(&entry, acl.data + HEADER_BYTES + index * ENTRY_BYTES, sizeof entry);
    return entry;
}

static unsigned tags_of(struct span acl)
{
    unsigned tags = 0;
    for (size_t i = 0; i < entry_count(acl); i++)
        tags |= le16toh(entry_at(acl, i).e_tag);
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
    for (size_t i = 0; i < entry_count(acl); i++) {
        unsigned tag = le16toh(entry_at(acl, i).e_tag);
        if (!tag || tag > ACL_OTHER || (tag & (tag - 1)) || tag < last ||
            (tag == last && !(tag & named)) || le16toh(entry_at(acl, i).e_perm) > S_IRWXO)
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
    for (size_t i = 0; i < entry_count(acl); i++) {
        int shift = mode_shift(le16toh(entry_at(acl, i).e_tag), tags);
        if (shift >= 0)
            mode |= (uint32_t)le16toh(entry_at(acl, i).e_perm) << shift;
    }
    *says_no_more = !(tags & ACL_MASK);
    return mode;
}

void acl_set_mode(uint8_t *bytes, size_t size, uint32_t mode)
{
    struct span acl = span_of(bytes, size);
    unsigned tags = tags_of(acl);
    for (size_t i = 0; i < entry_count(acl); i++) {
        struct posix_acl_xattr_entry entry = entry_at(acl, i);
        int shift = mode_shift(le16toh(entry.e_tag), tags);
        if (shift >= 0)
            entry.e_perm = htole16(mode >> shift & S_IRWXO);
        memcpy(bytes + HEADER_BYTES + i * ENTRY_BYTES, &entry, sizeof entry);
    }
}
