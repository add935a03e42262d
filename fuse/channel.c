#include "fuse/channel.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/log.h"
#include "fuse/operations.h"
#include "fuse/squash.h"
#include "fuse/views.h"

#define BUFFER_BYTES (REQUEST_BYTES_MAX + 4 * KIB)
#define COPY_BYTES_MAX (32 * KIB) /* a larger request takes the buffer that it was read into */
#define READS_PER_TURN 32

/* Programs do not expect EINTR from a file, and get signals all the time. So one ends only a call
 * that has lasted longer than a failover, or that waits for a lock. */
#define PATIENCE_NS SECONDS(3)

/* FUSE_DIRECT_IO_ALLOW_MMAP, of Linux 6.6, within the second word of flags. */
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
    uint64_t root;
    struct views *views;
    bool squashing; /* its key squashes root */
    host_callback *ended;
    void *context;

    void *buffer, *spare_buffer;
    GHashTable *under_way;
    const struct fuse_in_header *current;
    bool started, closed;
    struct waitq changed;
};

/* ---- What libfuse 3.14 cannot say ---- */

/* With KILLPRIV_V2 the kernel stops asking for security.capability before every write. */
static void extend_init(const struct fuse_init_in *offer, struct fuse_init_out *answer)
{
    answer->flags |= offer->flags & FUSE_HANDLE_KILLPRIV_V2;
    if (offer->flags & answer->flags & FUSE_INIT_EXT)
        answer->flags2 |= offer->flags2 & FLAGS2_DIRECT_IO_ALLOW_MMAP;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct channel *channel = ((struct mount *)context)->channel;
    if (!channel->started && count == 2 && parts[1].iov_len >= sizeof(struct fuse_init_out))
        extend_init((const void *)(channel->current + 1), parts[1].iov_base);
    return writev(fd, parts, count);
}

static ssize_t read_request(int fd, void *to, size_t size, void *context)
{
    return read(fd, to, size);
}

bool channel_asks_to_clear_setid(const struct channel *channel)
{
    const void *arguments = channel->current + 1;
    switch (channel->current->opcode) {
    case FUSE_OPEN:
        return ((const struct fuse_open_in *)arguments)->open_flags & FUSE_OPEN_KILL_SUIDGID;
    case FUSE_WRITE:
        return ((const struct fuse_write_in *)arguments)->write_flags & FUSE_WRITE_KILL_SUIDGID;
    case FUSE_SETATTR:
        return ((const struct fuse_setattr_in *)arguments)->valid & FATTR_KILL_SUIDGID;
    default:
        return false;
    }
}

/* ---- Requests ---- */

static void refuse(struct channel *channel, const struct fuse_in_header *header, int error)
{
    struct fuse_out_header reply = {sizeof reply, error, header->unique};
    /* This fails for a request that takes no reply. */
    G_GNUC_UNUSED ssize_t written = write(channel->fd, &reply, sizeof reply);
}

/* The kernel sends this only after we have read its target; one that is unknown is answered. */
static void pass_on_interrupt(struct channel *channel, const struct fuse_interrupt_in *interrupt)
{
    struct request *target = g_hash_table_lookup(channel->under_way, &interrupt->unique);
    if (target && target->patient_until_ns > env_now(channel->env)) {
        waitq_wait(channel->env, &target->done, target->patient_until_ns);
        target = g_hash_table_lookup(channel->under_way, &interrupt->unique);
    }
    if (target)
        fiber_interrupt(target->fiber);
}

/* Only a rename names a directory outside its header. */
static void name_the_root(const struct channel *channel, struct fuse_in_header *header)
{
    if (header->nodeid == FUSE_ROOT_ID)
        header->nodeid = channel->root;
    struct fuse_rename_in *rename = (void *)(header + 1); /* fuse_rename2_in starts alike */
    if ((header->opcode == FUSE_RENAME || header->opcode == FUSE_RENAME2) &&
        rename->newdir == FUSE_ROOT_ID)
        rename->newdir = channel->root;
}

static void dispatch(struct channel *channel, struct request *request)
{
    struct fuse_in_header *header = request->header;
    name_the_root(channel, header);
    struct mount *mount;
    int result = views_enter(channel->views, header, &mount);
    if (result == 0 && channel->squashing && !header->uid)
        result = squash_request(mount->client, header);
    if (result < 0) {
        refuse(channel, header, result == -ECANCELED ? -ENOTCONN : result);
    } else {
        channel->current = header;
        fuse_session_process_buf(channel->session,
                                 &(struct fuse_buf){.mem = header, .size = request->size});
    }
    views_leave(channel->views);
}

static void serve(void *argument)
{
    struct request *request = argument;
    struct channel *channel = request->channel;

    if (request->header->opcode == FUSE_INTERRUPT)
        pass_on_interrupt(channel, (const void *)(request->header + 1));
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
    if (request->header->opcode != FUSE_SETLKW)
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

struct channel *channel_create(struct host *host, struct fuse_session *session,
                               const struct mount *mount, host_callback *ended, void *context)
{
    struct channel *channel = g_new0(struct channel, 1);
    channel->host = host;
    channel->env = host_env(host);
    channel->session = session;
    channel->fd = fuse_session_fd(session);
    channel->root = mount->root;
    channel->views = mount->views;
    channel->ended = ended;
    channel->context = context;
    channel->under_way = g_hash_table_new(hash_number, g_int64_equal);

    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    if (fuse_session_custom_io(session, &io, channel->fd) != 0 ||
        fcntl(channel->fd, F_SETFL, O_NONBLOCK) != 0)
        g_error("cannot set up /dev/fuse: %s", g_strerror(errno));
    host_watch(host, channel->fd, read_requests, channel);
    return channel;
}

void channel_squash_root(struct channel *channel)
{
    channel->squashing = true;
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
