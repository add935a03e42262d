#include "cli/keys/key.h"


#include "client/session/session.h"
#include "format/limits.h"
#include "client/io/control.h"

static int find_directory(struct cli_cluster *cluster, struct client *client, const char *given,
                          uint64_t *ino)
{
    struct client_entry entry = {0};
    int error = 0;
    if (control_cluster_of(-1, given) != cluster->config->cluster_id)
        error = client_resolve(client, &(struct client_credentials){0}, span_of_text(given), true,
                               &entry);
    else if (stat(given, &entry.attr.stat) != 0)
        error = -errno;
    *ino = entry.attr.stat.st_ino;
    return error || S_ISDIR(entry.attr.stat.st_mode) ? error : -ENOTDIR;
}

static int find_path(struct client *client, uint64_t ino, GString *path)
{
    g_auto(inode_view) view = {0};
    while (ino != ROOT_INO) {
        int error = session_inode(client, ino, false, &view);
        if (error)
            return error;
        g_string_prepend_len(path, (const char *)view.inode->name.data,
                             (gssize)view.inode->name.len);
        g_string_prepend_c(path, '/');
        if (path->len > WALK_BYTES_MAX)
            return -ENAMETOOLONG;
        ino = view.inode->parent;
    }
    return 0;
}

int subtree_prepare(struct cli_cluster *cluster, const char *given, uint64_t *tree, char **path)
{
    struct client *client = cli_client(cluster);
    g_autoptr(GString) found = g_string_new(NULL);
    uint64_t ino;
    int error = find_directory(cluster, client, given, &ino);
    if (!error)
        error = find_path(client, ino, found);
    if (!error && ino != ROOT_INO)
        error = client_tree_create(client, ino);
    if (error) {
        return cli_fail("cannot limit a key to %s: %s", printable(given), error_text(error));
    }
    *tree = ino == ROOT_INO ? 0 : ino;
    *path = g_strdup(found->str);
    return EXIT_SUCCESS;
}
