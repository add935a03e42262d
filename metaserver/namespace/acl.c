#include "metaserver/namespace/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>

#include "metaserver/namespace/inode.h"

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

struct span acl_with_mode(struct op *op, struct span acl, uint32_t mode)
{
    uint8_t *copy = memcpy(op_alloc(op, acl.size), acl.data, acl.size);
    unsigned tags = tags_of(acl);
    for (size_t i = 0; i < entry_count(acl); i++) {
        struct posix_acl_xattr_entry entry = entry_at(acl, i);
        int shift = mode_shift(le16toh(entry.e_tag), tags);
        if (shift >= 0)
            entry.e_perm = htole16(mode >> shift & S_IRWXO);
        memcpy(copy + HEADER_BYTES + i * ENTRY_BYTES, &entry, sizeof entry);
    }
    return span_of(copy, acl.size);
}

Pb__Xattr *xattr_find(const Pb__Xattrs *xattrs, struct span name)
{
    for (size_t i = 0; i < xattrs->n_items; i++)
        if (span_equal(span_of_field(xattrs->items[i]->name), name))
            return xattrs->items[i];
    return NULL;
}

void xattr_add(struct op *op, Pb__Xattrs *xattrs, struct span name, struct span value)
{
    Pb__Xattr **items = op_alloc(op, (xattrs->n_items + 1) * sizeof(Pb__Xattr *));
    for (size_t i = 0; i < xattrs->n_items; i++)
        items[i] = xattrs->items[i];
    Pb__Xattr *added = items[xattrs->n_items++] = op_alloc(op, sizeof *added);
    pb__xattr__init(added);
    added->name = field_of_span(name);
    added->value = field_of_span(value);
    xattrs->items = items;
}

int acl_inherit(struct op *op, const Pb__Inode *directory, uint32_t umask, Pb__Inode *inode,
                Pb__Xattrs **out)
{
    Pb__Xattrs *above;
    int error = inode_load_xattrs(op, directory, &above);
    if (error)
        return error;
    const Pb__Xattr *handed_down = xattr_find(above, span_of_text(ACL_DEFAULT_NAME));
    if (!handed_down) {
        inode->mode &= ~(umask & ACCESSPERMS);
        return 0;
    }

    struct span acl = span_of_field(handed_down->value);
    bool says_no_more;
    inode->mode &= acl_to_mode(acl, &says_no_more) | ~(uint32_t)ACCESSPERMS;
    *out = op_alloc(op, sizeof **out);
    pb__xattrs__init(*out);
    if (!says_no_more)
        xattr_add(op, *out, span_of_text(ACL_ACCESS_NAME), acl_with_mode(op, acl, inode->mode));
    if (S_ISDIR(inode->mode))
        xattr_add(op, *out, span_of_text(ACL_DEFAULT_NAME), acl);
    return 0;
}
