/* xattrs.c: extended attributes and ACLs, in the namespaces that ext4 has. */
#include <linux/xattr.h>

#include "fuse/control/control.h"
#include "fuse/handlers/operations.h"
#include "fuse/rights/rights.h"
#include "fuse/views/views.h"

static bool is_acl(const char *name)
{
    return g_str_equal(name, XATTR_NAME_POSIX_ACL_ACCESS) ||
           g_str_equal(name, XATTR_NAME_POSIX_ACL_DEFAULT);
}

static int check_name(const char *name)
{
    static const char *const prefixes[] = {XATTR_USER_PREFIX, XATTR_TRUSTED_PREFIX,
                                           XATTR_SECURITY_PREFIX};
    for (size_t i = 0; i < G_N_ELEMENTS(prefixes); i++) {
        if (g_str_has_prefix(name, prefixes[i]))
            return g_str_equal(name, prefixes[i]) ? -EINVAL : 0;
    }
    return is_acl(name) ? 0 : -EOPNOTSUPP;
}

/* With no room at all, the caller asks for the size. */
static void reply_value(fuse_req_t request, int result, struct span value, size_t room)
{
    if (result >= 0 && room == 0)
        fuse_reply_xattr(request, value.size);
    else
        reply_bytes(request, result >= 0 && room < value.size ? -ERANGE : result, value);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t ino, const char *name, size_t room)
{
    g_autoptr(GBytes) value = NULL;
    int result = check_name(name);
    if (control_has_xattr(name, false))
        result = control_getxattr(request, ino, name, &value);
    else if (g_str_equal(name, XATTR_NAME_CAPS) &&
             views_hide_capabilities(mount_of(request), ino, room))
        result = -ENODATA;
    else if (result == 0)
        result = client_getxattr(mount_of(request)->client, ino, span_of_text(name), &value);
    reply_value(request, result, span_of_bytes(value), room);
}

/* The kernel guards the values, so for a caller that we cannot see, the user will do. */
static bool is_shown_trusted_names(fuse_req_t request)
{
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    return it.is_known ? rights_capable(&it.who, CAP_SYS_ADMIN) : it.who.uid == 0;
}

static GString *names_for(fuse_req_t request, struct span names)
{
    GString *shown = g_string_new(NULL);
    for (size_t at = 0, size; at < names.size; at += size + 1) {
        const char *name = (const char *)names.data + at;
        size = strnlen(name, names.size - at);
        if (size < XATTR_TRUSTED_PREFIX_LEN ||
            memcmp(name, XATTR_TRUSTED_PREFIX, XATTR_TRUSTED_PREFIX_LEN) != 0 ||
            is_shown_trusted_names(request))
            g_string_append_c(g_string_append_len(shown, name, (gssize)size), '\0');
    }
    return shown;
}

static void on_listxattr(fuse_req_t request, fuse_ino_t ino, size_t room)
{
    g_autoptr(GBytes) names = NULL;
    int result = client_listxattr(mount_of(request)->client, ino, &names);
    g_autoptr(GString) shown = names_for(request, span_of_bytes(names));
    reply_value(request, result, span_of(shown->str, shown->len), room);
}

/* An ACL sets the mode, and chmod by somebody outside the file's group clears setgid. */
static int add_acl_flags(fuse_req_t request, uint64_t ino, int *flags)
{
    struct client_attr attr;
    int result = client_getattr(mount_of(request)->client, ino, &attr);
    if (result == 0 && (attr.stat.st_mode & S_ISGID) &&
        !privileges_keep_setgid(request, &attr.stat))
        *flags |= CLIENT_XATTR_CLEAR_SETGID;
    return result;
}

static void on_setxattr(fuse_req_t request, fuse_ino_t ino, const char *name, const char *value,
                        size_t size, int flags)
{
    struct mount *mount = mount_of(request);
    int result = check_name(name);
    if (g_str_equal(name, XATTR_NAME_POSIX_ACL_ACCESS))
        result = add_acl_flags(request, ino, &flags);
    if (control_has_xattr(name, true))
        result = control_setxattr(request, ino, name, span_of(value, size));
    else if (result == 0)
        result =
            client_setxattr(mount->client, ino, span_of_text(name), span_of(value, size), flags);
    if (g_str_equal(name, XATTR_NAME_CAPS))
        mount->privilege_changes++;
    reply_result(request, result);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t ino, const char *name)
{
    int result = g_str_has_prefix(name, CONTROL_XATTR_PREFIX) ? -EPERM : check_name(name);
    if (result == 0)
        result = client_removexattr(mount_of(request)->client, ino, span_of_text(name));
    reply_result(request, result == -ENODATA && is_acl(name) ? 0 : result);
}

void add_xattr_handlers(struct fuse_lowlevel_ops *table)
{
    table->getxattr = on_getxattr;
    table->listxattr = on_listxattr;
    table->setxattr = on_setxattr;
    table->removexattr = on_removexattr;
}
