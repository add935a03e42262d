/* attributes.c: what a copy keeps besides content: owner, xattrs and ACLs, mode and times. */
#include <sys/xattr.h>

#include <linux/xattr.h>

#include "cli/files/inode.h"
#include "client/file/copies.h"
#include "client/io/control.h"
#include "format/limits.h"

/* One pass over a copy's attributes, which either compares or sets them. */
struct pass {
    struct fd_path from, to;
    bool applies, differs;
    int error;
    const char *doing;
};

static void note(struct pass *pass, const char *doing, int error)
{
    if (error && (!pass->error || pass->error == -EOPNOTSUPP)) {
        pass->error = error;
        pass->doing = doing;
    }
}

/* Records a difference, and says whether to apply it. */
static bool must_apply(struct pass *pass, bool differs)
{
    pass->differs |= differs;
    return differs && pass->applies;
}

/* ---- Extended attributes ---- */

/* Gives a value or, with no name, the list of names; or NULL with errno set. */
static GBytes *read_xattr(const struct fd_path *path, const char *name)
{
    for (size_t room = 256;; room = XATTR_VALUE_BYTES_MAX) {
        g_autofree char *value = g_malloc(room);
        ssize_t size =
            name ? getxattr(path->text, name, value, room) : listxattr(path->text, value, room);
        if (size >= 0)
            return g_bytes_new_take(g_steal_pointer(&value), size);
        if (errno != ERANGE || room == XATTR_VALUE_BYTES_MAX)
            return NULL;
    }
}

static GPtrArray *list_xattrs(struct pass *pass, const struct fd_path *path)
{
    GPtrArray *names = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GBytes) list = read_xattr(path, NULL);
    if (!list && errno != EOPNOTSUPP)
        note(pass, "list xattrs", -errno);
    struct span rest = span_of_bytes(list);
    for (size_t at = 0; at < rest.size;) {
        char *name = g_strndup((const char *)rest.data + at, rest.size - at);
        at += strlen(name) + 1;
        if (g_str_has_prefix(name, CONTROL_XATTR_PREFIX)) /* calls, which no file may make for us */
            g_free(name);
        else
            g_ptr_array_add(names, name);
    }
    return names;
}

static bool is_privileged(const char *name)
{
    return g_str_has_prefix(name, XATTR_SECURITY_PREFIX) ||
           g_str_has_prefix(name, XATTR_TRUSTED_PREFIX);
}

static void note_change(struct pass *pass, const char *name, int error)
{
    if (!is_privileged(name) || (error != -EPERM && error != -EACCES))
        note(pass, "keep its xattrs and ACLs", error);
}

static void match_xattr(struct pass *pass, const char *name, bool present)
{
    g_autoptr(GBytes) wanted = read_xattr(&pass->from, name);
    if (!wanted) {
        note(pass, "read the original's xattrs", errno == ENODATA ? 0 : -errno);
        return;
    }
    g_autoptr(GBytes) value = present ? read_xattr(&pass->to, name) : NULL;
    struct span bytes = span_of_bytes(wanted);
    if (must_apply(pass, !value || !g_bytes_equal(value, wanted)))
        note_change(pass, name,
                    result_of(setxattr(pass->to.text, name, bytes.data, bytes.size, 0)));
}

static bool has_name(GPtrArray *names, const char *name)
{
    return g_ptr_array_find_with_equal_func(names, name, g_str_equal, NULL);
}

/* The ACL comes last, since it may take away the right to set the others. */
static void match_xattrs(struct pass *pass)
{
    g_autoptr(GPtrArray) wanted = list_xattrs(pass, &pass->from);
    g_autoptr(GPtrArray) present = list_xattrs(pass, &pass->to);
    for (guint i = 0; i < present->len && !pass->error; i++) {
        const char *name = present->pdata[i];
        if (must_apply(pass, !has_name(wanted, name) && !g_str_equal(name, XATTR_NAME_SELINUX)))
            note_change(pass, name, result_of(removexattr(pass->to.text, name)));
    }
    for (guint i = 0; i < wanted->len; i++)
        if (!g_str_equal(wanted->pdata[i], XATTR_NAME_POSIX_ACL_ACCESS))
            match_xattr(pass, wanted->pdata[i], has_name(present, wanted->pdata[i]));
    if (has_name(wanted, XATTR_NAME_POSIX_ACL_ACCESS))
        match_xattr(pass, XATTR_NAME_POSIX_ACL_ACCESS,
                    has_name(present, XATTR_NAME_POSIX_ACL_ACCESS));
}

/* "default 3 lazy" is set as "default lazy". */
static void match_copies(struct pass *pass)
{
    char wanted[64] = "", value[64] = "";
    if (getxattr(pass->from.text, COPIES_XATTR, wanted, sizeof wanted - 1) < 0 ||
        getxattr(pass->to.text, COPIES_XATTR, value, sizeof value - 1) < 0 ||
        !must_apply(pass, !g_str_equal(wanted, value)))
        return;
    const char *setting = !g_str_has_prefix(wanted, "default") ? wanted
                          : g_str_has_suffix(wanted, " lazy")  ? "default lazy"
                                                               : "default";
    note(pass, "set its number of copies",
         result_of(setxattr(pass->to.text, COPIES_XATTR, setting, strlen(setting), 0)));
}

int attributes_copy_tree(int original, int fd)
{
    struct fd_path from = fd_path(original), to = fd_path(fd);
    char is_tree = 0, made = 0;
    if (getxattr(from.text, TREE_XATTR, &is_tree, 1) != 1 || is_tree != '1' ||
        !control_cluster_of(-1, from.text) || !control_cluster_of(-1, to.text) ||
        (getxattr(to.text, TREE_XATTR, &made, 1) == 1 && made == '1'))
        return 0;
    int error = result_of(setxattr(to.text, TREE_XATTR, "1", 1, 0));
    return error == -EPERM && geteuid() != 0 ? 0 : error;
}

/* ---- The rest ---- */

static void match_owner(struct pass *pass, const struct stat *wanted, struct stat *status)
{
    uid_t uid = geteuid() == 0 ? wanted->st_uid : status->st_uid;
    if (!must_apply(pass, status->st_uid != uid || status->st_gid != wanted->st_gid))
        return;
    int error = result_of(chown(pass->to.text, uid, wanted->st_gid));
    note(pass, "set its owner", error == -EPERM || error == -EINVAL ? 0 : error);
}

static void match_mode(struct pass *pass, const struct stat *wanted, const struct stat *status)
{
    mode_t mode = wanted->st_mode & ALLPERMS;
    if (status->st_uid != wanted->st_uid)
        mode &= ~S_ISUID;
    if (status->st_gid != wanted->st_gid && !S_ISDIR(wanted->st_mode))
        mode &= ~S_ISGID;
    if (must_apply(pass, !S_ISLNK(wanted->st_mode) && (status->st_mode & ALLPERMS) != mode))
        note(pass, "set its mode", result_of(chmod(pass->to.text, mode)));
}

/* A change of owner clears capabilities and set-id bits, and an ACL sets the mode: so this order.
 */
static struct pass match(const struct original *original, int fd, bool applies)
{
    struct pass pass = {fd_path(original->fd), fd_path(fd), applies};
    const struct stat *wanted = &original->status;
    struct stat status = {0};
    note(&pass, "look at it", result_of(fstat(fd, &status)));
    if (pass.error)
        return pass;
    match_owner(&pass, wanted, &status);
    if (original->with_copies && (S_ISREG(wanted->st_mode) || S_ISDIR(wanted->st_mode)))
        match_copies(&pass);
    match_xattrs(&pass);
    if (pass.differs && applies)
        note(&pass, "look at it", result_of(fstat(fd, &status)));
    match_mode(&pass, wanted, &status);

    struct timespec times[] = {wanted->st_atim, wanted->st_mtim};
    if (must_apply(&pass, !time_same(status.st_mtim, wanted->st_mtim) ||
                              (applies && !time_same(status.st_atim, wanted->st_atim))))
        note(&pass, "set its times", result_of(utimensat(AT_FDCWD, pass.to.text, times, 0)));
    return pass;
}

bool attributes_equal(const struct original *original, int fd)
{
    struct pass pass = match(original, fd, false);
    return !pass.differs && !pass.error;
}

int attributes_copy(const struct original *original, int fd, const char **doing)
{
    struct pass pass = match(original, fd, true);
    *doing = pass.doing;
    return pass.error;
}
