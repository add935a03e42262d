/* paths.c: finds the paths of inodes, and remembers them for a few seconds. It takes no lease. */
#include <sys/stat.h>

#include "cli/watch/rates.h"
#include "format/ids.h"
#include "format/limits.h"

#define KEEP_NS SECONDS(5)

struct known_name {
    uint64_t ino, parent;
    bool is_directory;
    char name[NAME_BYTES_MAX + 1];
};

struct paths {
    const struct cli_cluster *cluster;
    GHashTable *names; /* a set of struct known_name, by inode number */
    uint64_t forget_ns;
};

struct paths *paths_create(const struct cli_cluster *cluster)
{
    struct paths *paths = g_new(struct paths, 1);
    *paths =
        (struct paths){cluster, g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL)};
    return paths;
}

void paths_destroy(struct paths *paths)
{
    g_hash_table_destroy(paths->names);
    g_free(paths);
}

static int find_name(struct paths *paths, uint64_t ino, uint64_t deadline_ns,
                     struct known_name *out)
{
    const struct known_name *known = g_hash_table_lookup(paths->names, &ino);
    if (known) {
        *out = *known;
        return 0;
    }
    uint64_t now_ns = env_now(paths->cluster->env);
    if (now_ns >= deadline_ns)
        return -ETIMEDOUT;
    autofree_message(Pb__Inode) inode = NULL;
    int error = router_get_inode(paths->cluster->router, ino, deadline_ns - now_ns, &inode);
    if (error || !inode->parent || !inode->name.len)
        return error ? error : -ESTALE;
    *out = (struct known_name){ino, inode->parent, S_ISDIR(inode->mode)};
    memcpy(out->name, inode->name.data, MIN(inode->name.len, NAME_BYTES_MAX));
    g_hash_table_add(paths->names, g_memdup2(out, sizeof *out));
    return 0;
}

char *paths_find_directory(struct paths *paths, uint64_t ino, uint64_t deadline_ns)
{
    struct env *env = paths->cluster->env;
    if (env_now(env) >= paths->forget_ns) {
        g_hash_table_remove_all(paths->names);
        paths->forget_ns = env_after(env, KEEP_NS);
    }
    g_autoptr(GString) path = g_string_new("");
    /* Names from before and after a rename may form a loop, which the bound on the length ends. */
    for (uint64_t at = ino; at != ROOT_INO;) {
        struct known_name known;
        int error =
            path->len > WALK_BYTES_MAX ? -ENAMETOOLONG : find_name(paths, at, deadline_ns, &known);
        if (at == ino && (error == -ESTALE || error == -ENOENT))
            return NULL;
        if (error)
            return g_strdup_printf("(inode %" PRIu64 ")%s", at, path->str);
        if (known.is_directory)
            g_string_prepend_c(g_string_prepend(path, known.name), '/');
        at = known.parent;
    }
    return g_strdup(path->len ? path->str : "/");
}
