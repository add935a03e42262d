/*
 * ahead.c: the kernel asks for one name at a time, but the whole path is in the caller's memory.
 * It serves only to fill the client's cache, so nothing depends on its being right.
 */
#include "format/ids.h"
#include "fuse/intent/intent.h"
#include "fuse/proc/process.h"

#define SLOTS 256
#define READS_MAX 16
#define PATIENCE_NS MILLISECONDS(20) /* a process can hold up the reading of its memory */
#define REST_NS SECONDS(1)

struct ahead {
    struct host *host;
    bool sees_callers;
    unsigned reads;
    /* Directories in which a caller has lately wanted just one name. */
    struct shallow {
        uint64_t directory, until_ns;
    } shallow[SLOTS];
};

/* Shared by the request and the fiber that reads, either of which may end first. */
struct reading {
    struct ahead *ahead;
    pid_t thread;
    char *path;
    bool finished;
    struct waitq done;
};

struct ahead *ahead_new(struct host *host)
{
    struct ahead *ahead = g_new0(struct ahead, 1);
    ahead->host = host;
    ahead->sees_callers = process_ids_are_ours();
    return ahead;
}

static void reading_clear(void *reading)
{
    g_free(((struct reading *)reading)->path);
}

static int64_t read_path(void *argument)
{
    struct reading *reading = argument;
    reading->path = call_path_of(reading->thread);
    return 0;
}

static void read_off_the_loop(void *argument)
{
    struct reading *reading = argument;
    host_offload(reading->ahead->host, "paths", read_path, reading);
    reading->ahead->reads--;
    reading->finished = true;
    waitq_wake_all(&reading->done);
    g_rc_box_release_full(reading, reading_clear);
}

/* For g_free(), or NULL. */
static char *path_of(struct mount *mount, pid_t thread)
{
    struct reading *reading = g_rc_box_new0(struct reading);
    *reading = (struct reading){mount->ahead, thread};
    mount->ahead->reads++;
    fiber_spawn(mount->env, read_off_the_loop, g_rc_box_acquire(reading));
    waitq_wait(mount->env, &reading->done, env_after(mount->env, PATIENCE_NS));
    char *path = reading->finished ? g_steal_pointer(&reading->path) : NULL;
    g_rc_box_release_full(reading, reading_clear);
    return path;
}

void ahead_look(fuse_req_t request, uint64_t directory, const char *name)
{
    struct mount *mount = mount_of(request);
    struct ahead *ahead = mount->ahead;
    pid_t thread = fuse_req_ctx(request)->pid;
    struct shallow *shallow = &ahead->shallow[lease_key_inode(directory) % SLOTS];
    if (!thread || !ahead->sees_callers || ahead->reads == READS_MAX ||
        (shallow->directory == directory && shallow->until_ns > env_now(mount->env)) ||
        client_knowledge(mount->client, directory, span_of_text(name)) != NAME_MAY_BRANCH)
        return;

    g_autofree char *path = path_of(mount, thread);
    const char *rest = path ? call_path_from(path, mount->path, name) : NULL;
    if (rest && strchr(rest, '/'))
        client_look_ahead(mount->client, directory, span_of_text(rest));
    else
        *shallow = (struct shallow){directory, env_after(mount->env, REST_NS)};
}
