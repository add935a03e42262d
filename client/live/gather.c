#include "client/live/gather.h"

#include "client/file/files.h"
#include "client/live/fill.h"
#include "client/session/cache.h"

#define REFUSED_FOR_NS SECONDS(60)

struct gatherer {
    GHashTable *lines; /* by directory */
    uint64_t refused_until_ns;
};

/* The files that wait for one directory. It lasts while there are any. */
struct line {
    uint64_t directory; /* first, as the key of its table */
    struct gatherer *gatherer;
    struct client *client;
    uint32_t copies;
    GQueue puts;
};

/* It lives in its caller's fiber. */
struct put {
    Pb__Inode inode;
    struct fill_file file;
    struct fill_room room;
    int result;
    struct waitq done;
};

struct gatherer *gatherer_create(void)
{
    struct gatherer *gatherer = g_new0(struct gatherer, 1);
    gatherer->lines = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    return gatherer;
}

void gatherer_destroy(struct gatherer *gatherer)
{
    g_hash_table_unref(gatherer->lines);
    g_free(gatherer);
}

/* What refuses them all may be the fault of one, which only its own calls can tell. */
static int share_out(struct line *line, int error)
{
    if (fill_is_refused(error))
        line->gatherer->refused_until_ns = env_after(line->client->env, REFUSED_FOR_NS);
    bool is_too_much = error == -EDQUOT || error == -ENOSPC || error == -E2BIG;
    return fill_is_refused(error) || is_too_much ? -EOPNOTSUPP : error;
}

static void send_some(struct line *line)
{
    g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(struct fill_file));
    Pb__FillRequest request = PB__FILL_REQUEST__INIT;
    request.directory = line->directory;
    request.as_creates = true;
    size_t bytes = 0;
    for (GList *link = line->puts.head;
         link && files->len < FILL_FILES_MAX && bytes < FILL_BYTES_MAX; link = link->next) {
        const struct put *put = link->data;
        g_array_append_val(files, put->file);
        bytes += put->file.bytes.size;
        request.sync |= files_name_is_reused(line->client->files, line->directory,
                                             span_of_field(put->inode.name));
    }
    autofree_message(Pb__FillReply) reply = NULL;
    int error = share_out(line, fill_send(line->client, request, line->copies,
                                          (struct fill_file *)files->data, files->len, &reply));
    for (size_t i = 0, next = 0; i < files->len; i++) {
        struct put *put = g_queue_pop_head(&line->puts);
        bool is_taken = !error && next < reply->n_taken && reply->taken[next] == i;
        next += is_taken;
        put->result = is_taken ? -EEXIST : error;
        waitq_wake_all(&put->done);
    }
}

static void send_line(void *argument)
{
    struct line *line = argument;
    while (line->puts.length)
        send_some(line);
    g_hash_table_remove(line->gatherer->lines, line);
}

static void join_line(struct gatherer *gatherer, struct client *client, uint64_t directory,
                      struct put *put)
{
    struct line *line = g_hash_table_lookup(gatherer->lines, &directory);
    if (!line) {
        line = g_memdup2(&(struct line){directory, gatherer, client}, sizeof *line);
        g_hash_table_add(gatherer->lines, line);
        fiber_spawn(client->env, send_line, line);
    }
    line->copies = put->inode.copies;
    g_queue_push_tail(&line->puts, put);
    waitq_wait_firmly(client->env, &put->done);
}

/* Sends nothing just because the entries are changing. */
static int load_rights(struct client *client, uint64_t directory, inode_view *out)
{
    const struct item *item = cache_get_rights(client->cache, directory);
    if (!item)
        return session_inode(client, directory, false, out);
    out->inode = g_rc_box_acquire(item->inode);
    return 0;
}

int gatherer_put(struct gatherer *gatherer, struct client *client, const struct client_user *user,
                 uint64_t directory, struct span name, uint32_t mode, struct span bytes)
{
    /* A write would take the set-id bits away again. */
    if (!client_is_live(client) || !fill_is_served(client) || bytes.size > FILL_FILE_BYTES_MAX ||
        (mode & (S_ISUID | S_ISGID)) || !name_is_valid(name) || name.size > NAME_BYTES_MAX ||
        env_now(client->env) < gatherer->refused_until_ns)
        return -EOPNOTSUPP;
    g_auto(inode_view) above = {0};
    int error = load_rights(client, directory, &above);
    if (error)
        return error;
    struct put put = {fill_inode_in(above.inode, user, S_IFREG | (mode & ALLPERMS))};
    put.inode.name = field_of_span(name);
    put.inode.size = bytes.size;
    put.file = (struct fill_file){PB__NEW_FILE__INIT, bytes, &put.room};
    put.file.body.inode = &put.inode;
    put.file.body.umask = user->umask;
    if ((error = fill_await_room(client, &put.inode)))
        return error;
    if (env_stopping(client->env) || !fill_take_room(client, &put.inode, 1, bytes.size, &put.room))
        return -EOPNOTSUPP;
    put.file.body.creators_gid = user->gid;
    join_line(gatherer, client, directory, &put);
    return put.result;
}
