/* backups.c: backing the namespace up, and restoring it. */
#include <errno.h>

#include "client/io/backup_file.h"
#include "client/library/steps.h"

static int needs_a_key(int root, const struct path_call *call)
{
    return -ENOKEY;
}

static int step_backup(const struct caller *caller, const struct path_call *call)
{
    int error = backup_file_write(caller->client, call->to, &(struct backup_file){call->path});
    return error == -ERR_NAME_TAKEN ? -EEXIST : error;
}

static int step_release(const struct caller *caller, const struct path_call *call)
{
    return snapshot_delete(caller->client, ROOT_INO, span_of_text(call->to), true);
}

static int step_restore(const struct caller *caller, const struct path_call *call)
{
    if (call->flags & ~RFS_RESUME)
        return -EINVAL;
    return backup_file_restore(caller->client, &(struct backup_file){call->path}, call->flags);
}

int rfs_backup(struct rfs *fs, const char *name, const char *local_path)
{
    return call_by_path(connection_base(fs),
                        (struct path_call){step_backup, needs_a_key, local_path, name});
}

int rfs_backup_release(struct rfs *fs, const char *name)
{
    return call_by_path(connection_base(fs),
                        (struct path_call){step_release, needs_a_key, .to = name});
}

int rfs_restore(struct rfs *fs, const char *local_path, unsigned flags)
{
    return call_by_path(connection_base(fs),
                        (struct path_call){step_restore, needs_a_key, local_path, .flags = flags});
}
