#include "sim/cluster/verbs.h"

struct verb {
    enum { STAT, MAKE, LINK, RENAME, UNLINK, RMDIR, WRITE, READ } kind;
    const char *path, *to;
    int flags;
    struct span data;
    struct stat *stat;
    GBytes **content;
};

static int perform(struct client *client, void *argument)
{
    const struct verb *verb = argument;
    switch (verb->kind) {
    case STAT:
        return path_stat(client, verb->path, verb->stat);
    case MAKE:
        return path_make(client, verb->path, (uint32_t)verb->flags);
    case LINK:
        return path_link(client, verb->path, verb->to);
    case RENAME:
        return path_rename(client, verb->path, verb->to, 0);
    case UNLINK:
        return path_unlink(client, verb->path);
    case RMDIR:
        return path_rmdir(client, verb->path);
    case WRITE:
        return path_write(client, verb->path, verb->data, verb->flags);
    case READ:
        return path_read(client, verb->path, verb->content);
    }
    g_assert_not_reached();
}

int sim_stat(struct sim_node *mount, const char *path, struct stat *out)
{
    struct stat unused;
    return sim_call(mount, perform, &(struct verb){STAT, path, .stat = out ? out : &unused});
}

uint64_t sim_ino(struct sim_node *mount, const char *path)
{
    struct stat found = {0};
    return sim_stat(mount, path, &found) == 0 ? found.st_ino : 0;
}

int sim_mkdir(struct sim_node *mount, const char *path)
{
    return sim_call(mount, perform, &(struct verb){MAKE, path, .flags = S_IFDIR | 0755});
}

int sim_create_file(struct sim_node *mount, const char *path)
{
    return sim_call(mount, perform, &(struct verb){MAKE, path, .flags = S_IFREG | 0644});
}

int sim_link(struct sim_node *mount, const char *from, const char *to)
{
    return sim_call(mount, perform, &(struct verb){LINK, from, to});
}

int sim_rename(struct sim_node *mount, const char *from, const char *to)
{
    return sim_call(mount, perform, &(struct verb){RENAME, from, to});
}

int sim_unlink(struct sim_node *mount, const char *path)
{
    return sim_call(mount, perform, &(struct verb){UNLINK, path});
}

int sim_rmdir(struct sim_node *mount, const char *path)
{
    return sim_call(mount, perform, &(struct verb){RMDIR, path});
}

int sim_write(struct sim_node *mount, const char *path, struct span data, int flags)
{
    return sim_call(mount, perform, &(struct verb){WRITE, path, .flags = flags, .data = data});
}

int sim_read(struct sim_node *mount, const char *path, GBytes **out)
{
    return sim_call(mount, perform, &(struct verb){READ, path, .content = out});
}

const char *sim_read_text(struct sim_node *mount, const char *path)
{
    g_autoptr(GBytes) content = NULL;
    int error = sim_read(mount, path, &content);
    struct span bytes = span_of_bytes(content);
    g_free(mount->text);
    mount->text = error ? g_strdup_printf("<%s>", sim_result_name(error))
                        : g_strndup(bytes.size ? (const char *)bytes.data : "", bytes.size);
    return mount->text;
}

const char *sim_result_name(int result)
{
    const char *name = result >= 0 ? "OK" : strerrorname_np(-result);
    return name ? name : "an unknown error";
}
