/*
 * orphans.c: frees inodes that have no name, once no client has them open.
 *
 * Opening a file tells no server, so the server asks. A round reads a bounded number of orphans'
 * records, has every client report what it holds, strikes those out, and reaps the rest.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/leases/internal.h"
#include "metaserver/partition/inode.h"
#include "metaserver/partition/tasks.h"

#define CANDIDATES_MAX 65536 /* of a round */
#define REAPED_PER_OP 64
#define STAGED_BYTES_MAX MIB /* of an op, in which a snapshot keeps what is deleted */
#define REAPERS 8
#define POLL_NS MILLISECONDS(250)
#define REST_NS SECONDS(2) /* after a round that found only orphans in use */

/* A round's candidates from one partition, which are adjacent in its array. */
struct portion {
    uint32_t partition;
    uint64_t term;
    size_t next, end;
};

struct orphans {
    struct sessions *sessions;
    struct engine *engine;
    struct task *rounds;
    /* The partitions that may have orphans, in turn; and for each, the inode to go on from. */
    GQueue turns;
    GHashTable *resume_at;

    uint64_t round;
    bool asking;
    GArray *found;          /* inode numbers */
    GHashTable *candidates; /* those of `found` that nobody has used or reported since */
    GArray *portions;
    size_t next_portion;
};

static uint64_t *queue_partition(struct orphans *orphans, uint32_t partition)
{
    uint64_t *resume_at = g_hash_table_lookup(orphans->resume_at, GUINT_TO_POINTER(partition));
    if (!resume_at) {
        resume_at = g_new0(uint64_t, 1);
        g_hash_table_insert(orphans->resume_at, GUINT_TO_POINTER(partition), resume_at);
        g_queue_push_tail(&orphans->turns, GUINT_TO_POINTER(partition));
    }
    return resume_at;
}

void orphans_look_in(struct orphans *orphans, uint32_t partition)
{
    queue_partition(orphans, partition);
    task_schedule(orphans->rounds, TASK_SERVER); /* not at once: its record may be yet to come */
}

void orphans_note(struct sessions *sessions, uint64_t ino)
{
    g_hash_table_remove(sessions->orphans->candidates, &ino);
    orphans_look_in(sessions->orphans, id_partition(ino));
}

/* ---- Finding ---- */

static bool add_found(void *context, struct span key, struct span value)
{
    GArray *found = context;
    struct key_fields fields;
    if (key_parse(key, &fields))
        g_array_append_val(found, fields.id);
    return found->len < CANDIDATES_MAX;
}

/* A partition keeps its turn until a scan of all of it finds nothing. */
static void find_in_next_partition(struct orphans *orphans)
{
    uint32_t index = GPOINTER_TO_UINT(g_queue_peek_head(&orphans->turns));
    uint64_t first = *queue_partition(orphans, index);
    g_hash_table_remove(orphans->resume_at, g_queue_pop_head(&orphans->turns));
    struct partition *partition = replication_partition(orphans->engine->replication, index);
    if (!partition || !partition_term(partition))
        return;

    GArray *found = orphans->found;
    struct portion portion = {index, partition_term(partition), .next = found->len};
    struct key from = key_record(KEY_ORPHAN, first), to = key_kind_end(KEY_ORPHAN);
    int error = partition_scan(partition, key_span(&from), key_span(&to), add_found, found);
    portion.end = found->len;
    if (portion.end > portion.next)
        g_array_append_val(orphans->portions, portion);

    if (found->len == CANDIDATES_MAX)
        *queue_partition(orphans, index) = g_array_index(found, uint64_t, found->len - 1) + 1;
    else if (error || first || portion.end > portion.next)
        queue_partition(orphans, index);
}

static void find_candidates(struct orphans *orphans)
{
    for (guint left = orphans->turns.length; left && orphans->found->len < CANDIDATES_MAX; left--)
        find_in_next_partition(orphans);
    for (guint i = 0; i < orphans->found->len; i++)
        g_hash_table_add(orphans->candidates, &g_array_index(orphans->found, uint64_t, i));
}

/* ---- Asking ---- */

uint64_t orphans_take_report(struct orphans *orphans, struct session *session,
                             const Pb__Holds *holds)
{
    if (!orphans->asking)
        return 0;
    /* By another map, the client would have left out partitions that are this server's. */
    if (holds && holds->round == orphans->round &&
        holds->map_version == router_map(orphans->engine->router)->pb->version) {
        for (size_t i = 0; i < holds->n_inos; i++)
            g_hash_table_remove(orphans->candidates, &holds->inos[i]);
        session->reported_round = orphans->round;
    }
    return session->reported_round == orphans->round ? 0 : orphans->round;
}

static bool all_have_reported(struct orphans *orphans)
{
    for (GList *link = orphans->sessions->all.head; link; link = link->next) {
        const struct session *session = link->data;
        if (session->awaited_round == orphans->round && !session->silent &&
            session->reported_round != orphans->round)
            return false;
    }
    return true;
}

static int ask_clients(struct orphans *orphans)
{
    orphans->round++;
    orphans->asking = true;
    /* A lease's time also lets a call finish that found the name just before it went. */
    int error = fiber_sleep(orphans->engine->env, orphans->engine->config->lease_ns);
    while (!error && !sessions_all_known(orphans->sessions))
        error = fiber_sleep(orphans->engine->env, POLL_NS);

    /* Later clients can open an orphan only by a request, which strikes it out. Were they awaited
     * too, a stream of clients that die would keep the round from ever ending. */
    for (GList *link = orphans->sessions->all.head; link; link = link->next) {
        struct session *session = link->data;
        session->awaited_round = session->silent ? 0 : orphans->round;
    }
    while (!error && !all_have_reported(orphans))
        error = fiber_sleep(orphans->engine->env, POLL_NS);
    orphans->asking = false;
    return error;
}

/* ---- Reaping ---- */

struct reaping {
    struct orphans *orphans;
    const struct portion *portion;
    size_t *reached; /* the first of the portion that is not done with */
};

/* What is below a hidden directory lies in many partitions. An expiry removes it, and then leaves
 * an orphan like any other. */
static void give_up_hidden(struct op *op, Pb__Inode *directory)
{
    if (directory->expiring)
        return;
    directory->expiring = true;
    directory->expires_sec = MAX(op->time_ns / (int64_t)SECONDS(1), 1);
    directory->expires_by = 0;
    directory->expirer = NULL;
    inode_save(op, directory);
}

/* One that is gone already, or is no orphan, is left alone. */
static int reap(struct op *op, uint64_t ino, bool *done)
{
    Pb__Inode *inode;
    int error = inode_load_orphan(op, ino, &inode);
    if (error)
        return error == -ESTALE ? 0 : error;
    if (inode->nlink) {
        give_up_hidden(op, inode);
        return 0;
    }
    error = inode_reap(op, inode, done);
    return error || !*done ? error : locks_drop_of_file(op, ino);
}

static int reap_some(struct op *op, const void *request)
{
    const struct reaping *reaping = request;
    const struct portion *portion = reaping->portion;
    struct orphans *orphans = reaping->orphans;
    if (op_term(op)->number != portion->term)
        return -ERR_NOT_PRIMARY; /* another primary may have let somebody open them */

    size_t i = portion->next;
    for (size_t end = MIN(portion->end, i + REAPED_PER_OP);
         i < end && op_staged_bytes(op) < STAGED_BYTES_MAX; i++) {
        uint64_t ino = g_array_index(orphans->found, uint64_t, i);
        bool done = true;
        if (g_hash_table_contains(orphans->candidates, &ino)) {
            int error = reap(op, ino, &done);
            if (error)
                return error;
        }
        if (!done)
            break;
    }
    *reaping->reached = i;
    return 0;
}

static void reap_portions(void *argument)
{
    struct orphans *orphans = argument;
    struct env *env = orphans->engine->env;
    while (orphans->next_portion < orphans->portions->len && !env_stopping(env)) {
        struct portion *portion =
            &g_array_index(orphans->portions, struct portion, orphans->next_portion++);
        size_t reached = portion->next;
        struct reaping reaping = {orphans, portion, &reached};
        int error = 0;
        for (; !error && portion->next < portion->end; portion->next = reached)
            error = op_run(orphans->engine, portion->partition, reap_some, &reaping);
        if (error && error != -ERR_NOT_PRIMARY && error != -ECANCELED)
            log_warning(env, "cannot free deleted files in partition %u: %s", portion->partition,
                        error_text(error));
    }
}

static int run_round(struct orphans *orphans)
{
    struct env *env = orphans->engine->env;
    find_candidates(orphans);
    if (!orphans->found->len)
        return 0;
    int error = ask_clients(orphans);
    if (error)
        return error;
    if (!g_hash_table_size(orphans->candidates))
        return fiber_sleep(env, REST_NS);

    struct fiber_group reapers = {0};
    for (size_t i = 0; i < MIN(REAPERS, orphans->portions->len); i++)
        fiber_group_spawn(env, &reapers, reap_portions, orphans);
    fiber_group_join(env, &reapers);
    return 0;
}

static int reap_in_rounds(void *context, uint32_t unused)
{
    struct orphans *orphans = context;
    int error = run_round(orphans);
    g_hash_table_remove_all(orphans->candidates);
    g_array_set_size(orphans->found, 0);
    g_array_set_size(orphans->portions, 0);
    orphans->next_portion = 0;
    return error ? error : orphans->turns.length ? TASK_AGAIN : 0;
}

struct orphans *orphans_create(struct sessions *sessions)
{
    struct orphans *orphans = g_new0(struct orphans, 1);
    orphans->sessions = sessions;
    orphans->engine = sessions->engine;
    orphans->rounds =
        task_create(sessions->engine, &(struct task_spec){reap_in_rounds, orphans, POLL_NS});
    orphans->resume_at = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    orphans->round = env_random(sessions->env) >> 8;
    orphans->found = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    orphans->candidates = g_hash_table_new(hash_number, g_int64_equal);
    orphans->portions = g_array_new(FALSE, FALSE, sizeof(struct portion));
    return orphans;
}

void orphans_destroy(struct orphans *orphans)
{
    g_queue_clear(&orphans->turns);
    g_hash_table_destroy(orphans->resume_at);
    g_hash_table_destroy(orphans->candidates);
    g_array_unref(orphans->found);
    g_array_unref(orphans->portions);
    g_free(orphans);
}
