#include "fuse/daemon/channel.h"

#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/log.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/cache/moves.h"
#include "fuse/handlers/operations.h"
#include "fuse/intent/intent.h"
#include "fuse/locks/lost_locks.h"
#include "fuse/proc/process.h"
#include "fuse/rights/rights.h"
#include "fuse/unmount/unmount.h"
#include "fuse/views/views.h"

#define BUFFER_BYTES (REQUEST_BYTES_MAX + 4 * KIB)
#define COPY_BYTES_MAX (32 * KIB) /* a larger request takes the buffer that it was read into */
#define READS_PER_TURN 32

#define PATIENCE_NS SECONDS(3) /* longer than a failover */
#define LOOK_GAP_NS MILLISECONDS(100)

/* Of Linux 6.5 and 6.6, within the second word of flags. */
#define FLAGS2_HAS_EXPIRE_ONLY (1U << 3)
#define FLAGS2_DIRECT_IO_ALLOW_MMAP (1U << 4)

struct request {
    uint64_t unique; /* first, as the key of `under_way` */
    struct channel *channel;
    struct fiber *fiber;
    struct fuse_in_header *header; /* the arguments follow it */
    size_t size;
    uint64_t patient_until_ns;
    struct waitq done;
};

struct channel {
    struct host *host;
    struct env *env;
    struct fuse_session *session;
    int fd;
    struct mount *mount;
    host_callback *ended;
    void *context;

    void *buffer, *spare_buffer;
    GHashTable *under_way;
    bool started, closed;
    struct waitq changed;
};

/* ---- What libfuse 3.14 cannot say ---- */

/* With KILLPRIV_V2 the kernel stops asking for security.capability before every write. */
static void extend_init(struct mount *mount, const struct fuse_init_in *offer,
                        struct fuse_init_out *answer)
{
    if ((offer->flags & FUSE_INIT_EXT) && (offer->flags2 & FLAGS2_HAS_EXPIRE_ONLY))
        kernel_cache_allow_expiry(mount->cache);
    answer->flags |= offer->flags & FUSE_HANDLE_KILLPRIV_V2;
    if (offer->flags & answer->flags & FUSE_INIT_EXT)
        answer->flags2 |= offer->flags2 & FLAGS2_DIRECT_IO_ALLOW_MMAP;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct channel *channel = ((struct mount *)context)->channel;
    if (!channel->started && count == 2 && parts[1].iov_len >= sizeof(struct fuse_init_out))
        extend_init(context, (const void *)(channel->mount->current + 1), parts[1].iov_base);
    const struct fuse_out_header *reply = parts[0].iov_base;
    const struct request *failed =
        reply->unique && (reply->error == -EIO || reply->error == -ESTALE)
            ? g_hash_table_lookup(channel->under_way, &reply->unique)
            : NULL;
    if (failed && reply->error == -ESTALE)
        creates_beware(channel->mount, (pid_t)failed->header->pid);
    else if (failed)
        lost_locks_note_error(channel->mount->lost_locks, (pid_t)failed->header->pid);
    return writev(fd, parts, count);
}

static ssize_t read_request(int fd, void *to, size_t size, void *context)
{
    return read(fd, to, size);
}

/* ---- Requests ---- */

static void refuse(struct channel *channel, const struct fuse_in_header *header, int error)
{
    struct fuse_out_header reply = {sizeof reply, error, header->unique};
    /* This fails for a request that takes no reply. */
    G_GNUC_UNUSED ssize_t written = write(channel->fd, &reply, sizeof reply);
}

/* Interrupts the request, unless it ends before `gives_up` says so. */
static void watch(struct channel *channel, uint64_t unique,
                  bool (*gives_up)(const struct request *request))
{
    struct request *target = g_hash_table_lookup(channel->under_way, &unique);
    while (target) {
        uint64_t next_look_ns = env_after(channel->env, LOOK_GAP_NS);
        if (waitq_wait(channel->env, &target->done, next_look_ns) != -ETIMEDOUT)
            return;
        target = g_hash_table_lookup(channel->under_way, &unique);
        if (target && gives_up(target))
            break;
    }
    if (target)
        fiber_interrupt(target->fiber);
}

static bool has_outlasted_failover(const struct request *request)
{
    return env_now(request->channel->env) >= request->patient_until_ns;
}

static bool may_wait_for_lock(const struct fuse_in_header *header)
{
    return header->opcode == FUSE_SETLKW &&
           ((const struct fuse_lk_in *)(header + 1))->lk.type != F_UNLCK;
}

/*
 * Programs do not expect EINTR from a file, and the kernel would not heed SA_RESTART for it. So a
 * signal ends a wait for a lock, which the kernel does restart, and any other call only if it is
 * fatal. The kernel reports a call's first signal alone, so we keep looking. A lock that is free
 * has been granted before the first look.
 */
static bool yields_to_signal(const struct request *request)
{
    if (may_wait_for_lock(request->header))
        return true;
    pid_t thread = (pid_t)request->header->pid;
    return process_may_be_dying(thread) && (thread || has_outlasted_failover(request));
}

/* umount(8) looks at the root first, and goes on if that fails. */
static bool holds_up_unmount(const struct request *request)
{
    return (has_outlasted_failover(request) ||
            !client_is_served(request->channel->mount->client)) &&
           process_is_unmounter((pid_t)request->header->pid);
}

static void watch_look_at_root(void *argument)
{
    g_autofree struct request *copy = argument;
    watch(copy->channel, copy->unique, holds_up_unmount);
}

static bool looks_at_root(const struct fuse_in_header *header)
{
    return header->nodeid == FUSE_ROOT_ID &&
           (header->opcode == FUSE_GETATTR || header->opcode == FUSE_STATFS);
}

/* Only a rename names a directory outside its header. */
static void name_the_root(const struct channel *channel, struct fuse_in_header *header)
{
    if (header->nodeid == FUSE_ROOT_ID)
        header->nodeid = channel->mount->root;
    struct fuse_rename_in *rename = (void *)(header + 1); /* fuse_rename2_in starts alike */
    if ((header->opcode == FUSE_RENAME || header->opcode == FUSE_RENAME2) &&
        rename->newdir == FUSE_ROOT_ID)
        rename->newdir = channel->mount->root;
}

static void dispatch(struct channel *channel, struct request *request)
{
    struct fuse_in_header *header = request->header;
    moves_before_request(channel->mount->moves, header);
    if (looks_at_root(header))
        fiber_spawn(channel->env, watch_look_at_root, g_memdup2(request, sizeof *request));
    if (request_may_change(header)) {
        barrier_raise(channel->mount->barrier);
        if (header->opcode != FUSE_WRITE) /* which brings its own flags */
            sync_follow_options(channel->mount, false);
    }
    name_the_root(channel, header);
    struct mount *mount;
    int result = views_enter(channel->mount->views, header, &mount);
    if (result == 0 && !header->uid && squash_is_on(mount))
        result = squash_request(mount->client, header);
    if (result == 0 && request_may_change(header))
        result = lost_locks_screen(channel->mount->lost_locks, mount, header);
    if (result < 0) {
        refuse(channel, header, error_for_kernel(result));
    } else {
        channel->mount->current = header;
        fuse_session_process_buf(channel->session,
                                 &(struct fuse_buf){.mem = header, .size = request->size});
    }
    views_leave(channel->mount->views);
    moves_after_request(channel->mount->moves, header);
}

static void serve(void *argument)
{
    struct request *request = argument;
    struct channel *channel = request->channel;

    /* The kernel sends an interrupt only after we have read its target. */
    if (request->header->opcode == FUSE_INTERRUPT)
        watch(channel, ((const struct fuse_interrupt_in *)(request->header + 1))->unique,
              yields_to_signal);
    else
        dispatch(channel, request);
    channel->started = true;
    g_hash_table_remove(channel->under_way, request);
    waitq_wake_all(&request->done);
    waitq_wake_all(&channel->changed);
    if (request->size > COPY_BYTES_MAX && !channel->spare_buffer)
        channel->spare_buffer = request->header;
    else
        g_free(request->header);
    g_free(request);
}

static void start_request(struct channel *channel, size_t size)
{
    struct request *request = g_new0(struct request, 1);
    request->channel = channel;
    request->size = size;
    if (size <= COPY_BYTES_MAX) {
        request->header = g_memdup2(channel->buffer, size);
    } else {
        request->header = channel->buffer;
        channel->buffer = g_steal_pointer(&channel->spare_buffer);
    }
    request->unique = request->header->unique;
    request->patient_until_ns = env_after(channel->env, PATIENCE_NS);
    request->fiber = fiber_spawn(channel->env, serve, request);
    g_hash_table_add(channel->under_way, request);
}

static void end(struct channel *channel, int error)
{
    if (error != ENODEV)
        log_error(channel->env, "cannot read /dev/fuse: %s", g_strerror(error));
    host_unwatch(channel->host, channel->fd);
    channel->closed = true;
    waitq_wake_all(&channel->changed);
    channel->ended(channel->context);
}

static void read_requests(void *context)
{
    struct channel *channel = context;
    /* A lone caller has sent one request, so a second read would be wasted. */
    int reads = g_hash_table_size(channel->under_way) ? READS_PER_TURN : 1;
    for (int i = 0; i < reads; i++) {
        if (!channel->buffer)
            channel->buffer = g_malloc(BUFFER_BYTES);
        ssize_t size = read(channel->fd, channel->buffer, BUFFER_BYTES);
        if (size < 0) {
            if (errno != EAGAIN && errno != EINTR && errno != ENOENT)
                end(channel, errno);
            return;
        }
        if (channel->closed)
            refuse(channel, channel->buffer, -ENOTCONN);
        else
            start_request(channel, (size_t)size);
    }
}

/* ---- Life cycle ---- */

struct channel *channel_create(struct host *host, struct fuse_session *session, struct mount *mount,
                               host_callback *ended, void *context)
{
    struct channel *channel = g_new(struct channel, 1);
    *channel = (struct channel){
        host,  mount->env, session, fuse_session_fd(session),
        mount, ended,      context, .under_way = g_hash_table_new(hash_number, g_int64_equal)};

    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    if (fuse_session_custom_io(session, &io, channel->fd) != 0 ||
        fcntl(channel->fd, F_SETFL, O_NONBLOCK) != 0)
        g_error("cannot set up /dev/fuse: %s", g_strerror(errno));
    host_watch(host, channel->fd, read_requests, channel);
    return channel;
}

void channel_destroy(struct channel *channel)
{
    g_hash_table_destroy(channel->under_way);
    g_free(channel->buffer);
    g_free(channel->spare_buffer);
    g_free(channel);
}

int channel_await_start(struct channel *channel)
{
    int result = 0;
    while (result == 0 && !channel->started)
        result = channel->closed ? -ENOTCONN : waitq_wait(channel->env, &channel->changed, NEVER);
    return result;
}

/* A release has a file's last writes to commit, and nobody who waits for it. */
static void interrupt_unless_release(void *key, void *value, void *unused)
{
    struct request *request = value;
    if (request->header->opcode != FUSE_RELEASE)
        fiber_interrupt(request->fiber);
}

void channel_close(struct channel *channel)
{
    channel->closed = true;
    g_hash_table_foreach(channel->under_way, interrupt_unless_release, NULL);
    while (g_hash_table_size(channel->under_way) > 0 &&
           waitq_wait(channel->env, &channel->changed, NEVER) == 0)
        ;
}
