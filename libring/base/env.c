#include "base/env.h"

#include <errno.h>

#include "base/fiber.h"
#include "base/log.h"

#define SMALL_FILE_MAX (256 * MIB)

void env_init(struct env *env, const struct env_ops *ops)
{
    *env = (struct env){.ops = ops, .scheduler = scheduler_create(), .log = log_state_create()};
}

void env_destroy(struct env *env)
{
    scheduler_destroy(env->scheduler);
    log_state_destroy(env->log);
}

void env_deliver(struct env *env, link_id link, enum role role, GBytes *head, GBytes *data)
{
    if (env->receiver && !env_stopping(env))
        env->receiver(env->receiver_context, link, role, head, data);
}

static int load_open_file(struct env *env, struct env_file *file, GBytes **out)
{
    int64_t size = env->ops->size(env, file);
    if (size < 0)
        return (int)size;
    if ((uint64_t)size > SMALL_FILE_MAX)
        return -EFBIG;

    g_autofree uint8_t *content = g_malloc(size + 1);
    size = env->ops->read(env, file, 0, content, size);
    if (size < 0)
        return (int)size;
    *out = g_bytes_new_take(g_steal_pointer(&content), size);
    return 0;
}

int env_load(struct env *env, const char *path, GBytes **out)
{
    struct env_file *file;
    int error = env->ops->open(env, path, 0, &file);
    if (error)
        return error;
    error = load_open_file(env, file, out);
    env->ops->close(env, file);
    return error;
}

int env_save(struct env *env, const char *path, struct span content)
{
    g_autofree char *temporary = g_strconcat(path, ".new", NULL);
    g_autofree char *folder = g_path_get_dirname(path);
    struct env_file *file;
    int error = env->ops->open(env, temporary, ENV_CREATE, &file);
    if (error)
        return error;

    error = env->ops->truncate(env, file, 0);
    if (!error)
        error = env->ops->write(env, file, 0, &content, 1);
    if (!error)
        error = env->ops->sync(env, file);
    env->ops->close(env, file);
    if (!error)
        error = env->ops->rename(env, temporary, path);
    return error ? error : env->ops->sync_folder(env, folder);
}
