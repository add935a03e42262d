#include "format/xattrs.h"

#include <errno.h>
#include <sys/stat.h>

#include "format/limits.h"

Pb__Xattr *xattr_find(const Pb__Xattrs *xattrs, struct span name)
{
    for (size_t i = 0; i < xattrs->n_items; i++)
        if (span_equal(span_of_field(xattrs->items[i]->name), name))
            return xattrs->items[i];
    return NULL;
}

/* Gives the name this value, or with NULL takes it out. The old items are left as they are. */
static void put(Pb__Xattrs *xattrs, struct span name, const struct span *value, struct arena *arena)
{
    const Pb__Xattr *old = xattr_find(xattrs, name);
    Pb__Xattr **items = arena_alloc(arena, (xattrs->n_items + 1) * sizeof(Pb__Xattr *));
    Pb__Xattr *new = arena_alloc(arena, sizeof *new);
    pb__xattr__init(new);
    new->name = field_of_span(name);
    if (value)
        new->value = field_of_span(*value);
    size_t count = 0;
    for (size_t i = 0; i < xattrs->n_items; i++)
        if (xattrs->items[i] != old || value)
            items[count++] = xattrs->items[i] == old ? new : xattrs->items[i];
    if (value && !old)
        items[count++] = new;
    xattrs->items = items;
    xattrs->n_items = count;
}

static void put_access_acl(Pb__Xattrs *xattrs, struct span acl, uint32_t mode, struct arena *arena)
{
    uint8_t *copy = memcpy(arena_alloc(arena, acl.size), acl.data, acl.size);
    acl_set_mode(copy, acl.size, mode);
    put(xattrs, span_of_text(ACL_ACCESS_NAME), &(struct span){copy, acl.size}, arena);
}

bool xattrs_follow_mode(Pb__Xattrs *xattrs, uint32_t mode, struct arena *arena)
{
    const Pb__Xattr *acl = xattr_find(xattrs, span_of_text(ACL_ACCESS_NAME));
    if (acl)
        put_access_acl(xattrs, span_of_field(acl->value), mode, arena);
    return acl != NULL;
}

void xattrs_inherit(Pb__Xattrs *xattrs, uint32_t *mode, const Pb__Xattrs *above, uint32_t umask,
                    struct arena *arena)
{
    const Pb__Xattr *handed_down = above ? xattr_find(above, span_of_text(ACL_DEFAULT_NAME)) : NULL;
    if (!handed_down) {
        *mode &= ~(umask & ACCESSPERMS);
        return;
    }
    struct span acl = span_of_field(handed_down->value);
    bool says_no_more;
    *mode &= acl_to_mode(acl, &says_no_more) | ~(uint32_t)ACCESSPERMS;
    if (!says_no_more)
        put_access_acl(xattrs, acl, *mode, arena);
    if (S_ISDIR(*mode))
        put(xattrs, span_of_text(ACL_DEFAULT_NAME), &acl, arena);
}

static bool xattrs_fit(const Pb__Xattrs *xattrs)
{
    size_t names = 0, values = 0;
    for (size_t i = 0; i < xattrs->n_items; i++) {
        names += xattrs->items[i]->name.len + 1;
        values += xattrs->items[i]->value.len;
    }
    return names <= XATTR_LIST_BYTES_MAX && names + values <= XATTR_TOTAL_BYTES_MAX;
}

/* Brings the mode in step with a new ACL, and says whether the ACL is worth keeping. */
static int take_acl(uint32_t *mode, const Pb__SetXattrRequest *request, bool is_access, bool *keep)
{
    struct span acl = span_of_field(request->value);
    *keep = !request->remove && acl.size > sizeof(uint32_t);
    if (!*keep)
        return 0;
    if (S_ISLNK(*mode))
        return -EOPNOTSUPP;
    if (!acl_is_valid(acl))
        return -EINVAL;
    if (!is_access)
        return S_ISDIR(*mode) ? 0 : -EACCES;

    bool says_no_more;
    *mode = (*mode & ~(uint32_t)ACCESSPERMS) | acl_to_mode(acl, &says_no_more);
    if (request->clear_setgid)
        *mode &= ~(uint32_t)S_ISGID;
    *keep = !says_no_more;
    return 0;
}

static int check_request(const Pb__SetXattrRequest *request)
{
    if (!request->name.len || request->name.len > XATTR_NAME_BYTES_MAX)
        return -ERANGE;
    if (memchr(request->name.data, 0, request->name.len))
        return -EINVAL;
    return request->value.len > XATTR_VALUE_BYTES_MAX ? -E2BIG : 0;
}

int xattrs_change(Pb__Xattrs *xattrs, uint32_t *mode, const Pb__SetXattrRequest *request,
                  struct arena *arena)
{
    struct span name = span_of_field(request->name), value = span_of_field(request->value);
    int error = check_request(request);
    if (error)
        return error;
    const Pb__Xattr *old = xattr_find(xattrs, name);
    bool keep = !request->remove, is_access = span_equal(name, span_of_text(ACL_ACCESS_NAME));
    if (is_access || span_equal(name, span_of_text(ACL_DEFAULT_NAME)))
        error = take_acl(mode, request, is_access, &keep);
    else if (old && request->must_be_new)
        error = -EEXIST;
    else if (!old && (request->must_exist || request->remove))
        error = -ENODATA;
    if (error)
        return error;
    put(xattrs, name, keep ? &value : NULL, arena);
    return keep && !xattrs_fit(xattrs) ? -ENOSPC : keep;
}
