/*
 * rfs-test-disk PATH: a small filesystem in memory that goes wrong on request, for the daemons to
 * keep their data on. It runs until it is unmounted. Setting an xattr of its root commands it:
 *
 *   user.cut    SEED                   a power cut; 0 loses all that is unsynced, others tear it
 *   user.state  ok | fail | hang | lie writes and syncs give EIO; or wait; or syncs do nothing
 *   user.size   BYTES                  its capacity
 */
#include <errno.h>
#include <fuse_lowlevel.h>
#include <linux/falloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/system/support/disk/node.h"

#define FILE_BYTES_MAX (1 << 30)

enum state { STATE_OK, STATE_FAIL, STATE_HANG, STATE_LIE };

/* A write or sync that has been done, but not answered. */
struct held {
    fuse_req_t request;
    size_t written;
};

static struct {
    GPtrArray *nodes; /* by inode number, from 1; none is freed before the end */
    enum state state;
    uint64_t size;
    GArray *held;
} disk = {.size = 16ULL << 30};

static struct node *node_of(fuse_ino_t ino)
{
    return disk.nodes->pdata[ino - 1];
}

static struct node *add_node(bool is_directory)
{
    g_ptr_array_add(disk.nodes, node_create(disk.nodes->len + 1, is_directory));
    return node_of(disk.nodes->len);
}

static struct stat stat_of(const struct node *node)
{
    off_t size = node->bytes ? node->bytes->len : 0;
    return (struct stat){.st_ino = node->ino,
                         .st_mode = node->names ? S_IFDIR | 0755 : S_IFREG | 0644,
                         .st_nlink = 1,
                         .st_size = size,
                         .st_blocks = (size + 511) / 512};
}

static gboolean add_used_bytes(void *name, void *value, void *total)
{
    const struct node *node = value;
    if (node->names)
        g_tree_foreach(node->names, add_used_bytes, total);
    else
        *(uint64_t *)total += node->bytes->len;
    return FALSE;
}

static uint64_t free_bytes(void)
{
    uint64_t used = 0;
    add_used_bytes(NULL, node_of(FUSE_ROOT_ID), &used);
    return disk.size - MIN(used, disk.size);
}

/* Answers the request, and returns true, if the file may not be changed up to `end`. */
static bool refuse(fuse_req_t request, const struct node *file, uint64_t end)
{
    bool grows = file && end > file->bytes->len;
    if (disk.state == STATE_FAIL)
        fuse_reply_err(request, EIO);
    else if (grows && (end > FILE_BYTES_MAX || end - file->bytes->len > free_bytes()))
        fuse_reply_err(request, ENOSPC);
    else
        return false;
    return true;
}

/* ---- Names. Every timeout is zero, so the kernel asks again after a cut. ---- */

static void on_lookup(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    struct node *node = g_tree_lookup(node_of(directory)->names, name);
    if (node)
        fuse_reply_entry(request, &(struct fuse_entry_param){node->ino, .attr = stat_of(node)});
    else
        fuse_reply_err(request, ENOENT);
}

/* With no handler for create, the kernel makes files by mknod. */
static void on_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                     dev_t rdev)
{
    if (refuse(request, NULL, 0))
        return;
    node_change_names(node_of(directory), name, add_node(S_ISDIR(mode)), NULL);
    on_lookup(request, directory, name);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode)
{
    on_mknod(request, directory, name, S_IFDIR, 0);
}

static void on_remove(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    struct node *node = g_tree_lookup(node_of(directory)->names, name);
    bool has_names = node->names && g_tree_nnodes(node->names) > 0;
    if (!has_names)
        node_change_names(node_of(directory), NULL, NULL, name);
    fuse_reply_err(request, has_names ? ENOTEMPTY : 0);
}

static void on_rename(fuse_req_t request, fuse_ino_t from, const char *from_name, fuse_ino_t to,
                      const char *to_name, unsigned flags)
{
    if (flags == 0) {
        struct node *node = g_tree_lookup(node_of(from)->names, from_name);
        node_change_names(node_of(to), to_name, node, from == to ? from_name : NULL);
        if (from != to)
            node_change_names(node_of(from), NULL, NULL, from_name);
    }
    fuse_reply_err(request, flags ? EINVAL : 0);
}

/* Entries come in the order of their inode numbers, which are their cookies. */
static void on_readdir(fuse_req_t request, fuse_ino_t ino, size_t size, off_t after,
                       struct fuse_file_info *info)
{
    g_autofree const char **names = g_new0(const char *, disk.nodes->len + 1);
    for (GTreeNode *at = g_tree_node_first(node_of(ino)->names); at; at = g_tree_node_next(at))
        names[((struct node *)g_tree_node_value(at))->ino] = g_tree_node_key(at);

    g_autofree char *page = g_malloc(size);
    size_t used = 0;
    for (off_t next = after + 1; next <= disk.nodes->len; next++) {
        if (!names[next])
            continue;
        struct stat found = stat_of(node_of(next));
        size_t needed =
            fuse_add_direntry(request, page + used, size - used, names[next], &found, next);
        if (needed > size - used)
            break;
        used += needed;
    }
    fuse_reply_buf(request, page, used);
}

/* ---- Files ---- */

static void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct stat found = stat_of(node_of(ino));
    fuse_reply_attr(request, &found, 0);
}

static void on_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *wanted, int fields,
                       struct fuse_file_info *info)
{
    if (fields & FUSE_SET_ATTR_SIZE) {
        if (refuse(request, node_of(ino), wanted->st_size))
            return;
        node_resize(node_of(ino), wanted->st_size);
    }
    on_getattr(request, ino, info);
}

static void on_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    const GByteArray *bytes = node_of(ino)->bytes;
    if (offset < bytes->len)
        fuse_reply_buf(request, (char *)bytes->data + offset,
                       MIN(size, bytes->len - (size_t)offset));
    else
        fuse_reply_buf(request, NULL, 0);
}

static void answer(struct held held)
{
    if (disk.state == STATE_HANG)
        g_array_append_val(disk.held, held);
    else if (held.written)
        fuse_reply_write(held.request, held.written);
    else
        fuse_reply_err(held.request, 0);
}

static void on_write(fuse_req_t request, fuse_ino_t ino, const char *data, size_t size,
                     off_t offset, struct fuse_file_info *info)
{
    if (refuse(request, node_of(ino), offset + size))
        return;
    node_write(node_of(ino), offset, data, size);
    answer((struct held){request, size});
}

static void on_fallocate(fuse_req_t request, fuse_ino_t ino, int mode, off_t offset, off_t size,
                         struct fuse_file_info *info)
{
    struct node *file = node_of(ino);
    if (mode != (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)) {
        fuse_reply_err(request, EOPNOTSUPP);
    } else if (!refuse(request, NULL, 0)) {
        if (offset < file->bytes->len)
            node_write(file, offset, NULL, MIN(size, file->bytes->len - offset));
        fuse_reply_err(request, 0);
    }
}

static void on_sync(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info)
{
    if (refuse(request, NULL, 0))
        return;
    if (disk.state != STATE_LIE)
        node_sync(node_of(ino));
    answer((struct held){request});
}

static void on_statfs(fuse_req_t request, fuse_ino_t ino)
{
    uint64_t free = free_bytes() / 512;
    fuse_reply_statfs(request,
                      &(struct statvfs){512, 512, disk.size / 512, free, free, .f_namemax = 255});
}

/* ---- Commands ---- */

static void cut_power(uint32_t seed)
{
    g_autoptr(GRand) luck = seed ? g_rand_new_with_seed(seed) : NULL;
    for (unsigned i = 0; i < disk.nodes->len; i++)
        node_cut_power(disk.nodes->pdata[i], luck);
}

static int set_state(const char *name)
{
    static const char *const names[] = {"ok", "fail", "hang", "lie"};
    for (size_t state = 0; state < G_N_ELEMENTS(names); state++) {
        if (!g_str_equal(name, names[state]))
            continue;
        disk.state = state;
        while (disk.state != STATE_HANG && disk.held->len > 0) {
            answer(g_array_index(disk.held, struct held, 0));
            g_array_remove_index(disk.held, 0);
        }
        return 0;
    }
    return EINVAL;
}

static void on_setxattr(fuse_req_t request, fuse_ino_t ino, const char *name, const char *value,
                        size_t size, int flags)
{
    g_autofree char *text = g_strndup(value, size);
    int error = 0;
    if (g_str_equal(name, "user.cut"))
        cut_power(g_ascii_strtoull(text, NULL, 10));
    else if (g_str_equal(name, "user.size"))
        disk.size = g_ascii_strtoull(text, NULL, 10);
    else
        error = g_str_equal(name, "user.state") ? set_state(text) : EOPNOTSUPP;
    fuse_reply_err(request, error);
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
    connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_AUTO_INVAL_DATA);
}

static const struct fuse_lowlevel_ops operations = {
    .init = on_init,
    .lookup = on_lookup,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .unlink = on_remove,
    .rmdir = on_remove,
    .rename = on_rename,
    .readdir = on_readdir,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .read = on_read,
    .write = on_write,
    .fallocate = on_fallocate,
    .fsync = on_sync,
    .fsyncdir = on_sync,
    .statfs = on_statfs,
    .setxattr = on_setxattr,
};

int main(int argc, char **argv)
{
    if (argc != 2) {
        fputs("usage: rfs-test-disk PATH\n", stderr);
        return EXIT_FAILURE;
    }
    disk.nodes = g_ptr_array_new_with_free_func((GDestroyNotify)node_destroy);
    disk.held = g_array_new(FALSE, FALSE, sizeof(struct held));
    add_node(true);

    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session =
        fuse_session_new(&arguments, &operations, sizeof operations, NULL);
    if (!session || fuse_session_mount(session, argv[1]) != 0)
        return EXIT_FAILURE;
    int result = fuse_session_loop(session);
    fuse_session_unmount(session);
    fuse_session_destroy(session);
    fuse_opt_free_args(&arguments);
    return result == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
