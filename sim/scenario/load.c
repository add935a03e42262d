#include "sim/scenario/load.h"

#include <errno.h>
#include <inttypes.h>

#include "client/session/session.h"
#include "format/namespace.h"
#include "sim/cluster/paths.h"

#define WAITING_MAX 256 /* calls of one client, as if it had so many threads */
#define OLD_FILE "old"  /* each directory has one, to be looked up and read */

struct stream {
    struct load *load;
    struct client *client;
    uint64_t start_ns, made;
    struct fiber_group calls;
};

struct tally *tally_create(const struct script *script)
{
    struct tally *tally = g_new0(struct tally, 1);
    tally->seconds = g_array_new(FALSE, TRUE, sizeof(struct second));
    g_array_set_size(tally->seconds, (script->duration_ns + SECONDS(1) - 1) / SECONDS(1));
    tally->received = g_array_new(FALSE, TRUE, sizeof(uint64_t));
    return tally;
}

void tally_destroy(struct tally *tally)
{
    g_array_unref(tally->seconds);
    g_array_unref(tally->received);
    g_free(tally);
}

/* ---- The calls ---- */

static int make(struct client *client, uint64_t directory, const char *name, uint32_t mode,
                uint64_t *ino)
{
    struct client_entry entry;
    int error = (S_ISDIR(mode) ? client_mkdir : client_create)(
        client, &(struct client_user){0}, directory, span_of_text(name), mode, &entry);
    *ino = error ? 0 : entry.attr.stat.st_ino;
    return error;
}

static int make_file(struct client *client, uint64_t directory, const char *name, uint64_t size)
{
    uint64_t ino;
    struct client_file *file;
    int error = make(client, directory, name, S_IFREG | 0644, &ino);
    if (error || !size || (error = client_open(client, ino, O_WRONLY, &file, NULL)))
        return error;
    g_autofree char *filler = g_strnfill(MIN(size, MIB), 'x');
    for (uint64_t at = 0; !error && at < size; at += MIB)
        error = client_write(file, at, span_of(filler, MIN(MIB, size - at)));
    return opened_close(file, error);
}

static int ask_server(struct client *client, uint64_t directory)
{
    Pb__LookupRequest lookup = PB__LOOKUP_REQUEST__INIT;
    lookup.directory = directory;
    lookup.name = field_of_span(span_of_text(OLD_FILE));
    struct routed_request request = {&method_lookup, id_partition(directory), &lookup,
                                     .timeout_ns = client->config->call_timeout_ns};
    return router_call(client->router, &request, NULL);
}

static int read_file(struct client *client, uint64_t ino)
{
    struct client_file *file;
    g_autoptr(GBytes) content = NULL;
    int error = client_open(client, ino, O_RDONLY, &file, NULL);
    return error ? error : opened_close(file, opened_read_all(file, &content));
}

static int call_once(struct stream *stream)
{
    struct load *load = stream->load;
    struct client *client = stream->client;
    uint64_t directory = load->directories[env_random(client->env) % load->script->directories];
    enum work work =
        load->script->work == WORK_MIXED ? stream->made++ % WORK_MIXED : load->script->work;
    if (work == WORK_LOOKUP)
        return ask_server(client, directory);
    if (work == WORK_CREATE || work == WORK_WRITE) {
        g_autofree char *name = g_strdup_printf("new-%" PRIu64, ++load->files_named);
        return make_file(client, directory, name,
                         work == WORK_WRITE ? load->script->file_bytes : 0);
    }
    struct client_entry entry;
    int error = client_lookup(client, directory, span_of_text(OLD_FILE), &entry);
    return error || work == WORK_STAT ? error : read_file(client, entry.attr.stat.st_ino);
}

static struct second *second_at(struct stream *stream, uint64_t at_ns)
{
    GArray *seconds = stream->load->tally->seconds;
    return &g_array_index(seconds, struct second,
                          MIN((at_ns - stream->start_ns) / SECONDS(1), seconds->len - 1));
}

static void call_and_count(void *argument)
{
    struct stream *stream = argument;
    struct tally *tally = stream->load->tally;
    uint64_t began_ns = env_now(stream->client->env);
    int error = call_once(stream);
    uint64_t ended_ns = env_now(stream->client->env);

    struct second *began = second_at(stream, began_ns), *ended = second_at(stream, ended_ns);
    began->longest_ns = MAX(began->longest_ns, ended_ns - began_ns);
    tally->longest_ns = MAX(tally->longest_ns, began->longest_ns);
    if (error == -EINTR || error == -ECANCELED) {
        tally->unfinished++;
    } else if (error) {
        tally->first_error = tally->failed++ ? tally->first_error : error;
        ended->failed++;
    } else {
        tally->succeeded++;
        ended->succeeded++;
    }
}

int load_prepare(struct client *client, void *argument)
{
    struct load *load = argument;
    const struct script *script = load->script;
    bool reads = script->work == WORK_READ || script->work == WORK_MIXED;
    int error = 0;
    load->directories = g_new0(uint64_t, script->directories);
    for (uint64_t i = 0; !error && i < script->directories; i++) {
        g_autofree char *name = g_strdup_printf("load-%" PRIu64, i);
        error = make(client, ROOT_INO, name, S_IFDIR | 0755, &load->directories[i]);
        if (!error)
            error =
                make_file(client, load->directories[i], OLD_FILE, reads ? script->file_bytes : 0);
    }
    /* So that it is on disk before a scenario can cut the power. */
    return error ? error : fiber_sleep(client->env, 2 * client->config->sync_period_ns);
}

static int sleep_until(struct env *env, uint64_t deadline_ns)
{
    return fiber_sleep(env, deadline_ns - MIN(deadline_ns, env_now(env)));
}

int load_run(struct client *client, void *argument)
{
    struct load *load = argument;
    const struct script *script = load->script;
    struct env *env = client->env;
    struct stream stream = {load, client, env_now(env)};
    double gap_ns = script->rate ? 1e9 * (double)script->clients / (double)script->rate : 0;
    double phase = (double)(env_random(env) % 500) / 1000;
    int error = 0;

    for (uint64_t i = 0; script->rate && !error; i++) {
        uint64_t due_ns = (uint64_t)(((double)i + phase) * gap_ns);
        if (due_ns >= script->duration_ns || (error = sleep_until(env, stream.start_ns + due_ns)))
            break;
        if (stream.calls.members.length < WAITING_MAX)
            fiber_group_spawn(env, &stream.calls, call_and_count, &stream);
        else
            load->tally->skipped++;
    }
    if (!error)
        error = sleep_until(env, stream.start_ns + script->duration_ns);
    fiber_group_interrupt(&stream.calls);
    fiber_group_join(env, &stream.calls);
    return error;
}
