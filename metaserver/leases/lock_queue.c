#include "base/span.h"
#include "metaserver/leases/lock_table.h"

#define WAITERS_MAX 65536

struct waiter {
    Pb__LockTicket ticket;
    Pb__LockSet wanted; /* points at `range` */
    Pb__LockRange range, *ranges[1];
    uint64_t until_ns;
    bool has_turn, called;
};

struct lock_queue {
    GHashTable *lines; /* inode number -> GQueue of waiters */
    size_t count;
};

static void line_free(void *line)
{
    g_queue_free_full(line, g_free);
}

struct lock_queue *lock_queue_create(void)
{
    struct lock_queue *queue = g_new0(struct lock_queue, 1);
    queue->lines = g_hash_table_new_full(hash_number, g_int64_equal, g_free, line_free);
    return queue;
}

void lock_queue_destroy(struct lock_queue *queue)
{
    g_hash_table_destroy(queue->lines);
    g_free(queue);
}

static GList *first_in_line(const struct lock_queue *queue, uint64_t ino)
{
    const GQueue *line = g_hash_table_lookup(queue->lines, &ino);
    return line ? line->head : NULL;
}

static GList *find_place(struct lock_queue *queue, uint64_t ino, uint64_t client, uint64_t ticket)
{
    for (GList *link = first_in_line(queue, ino); link; link = link->next) {
        const struct waiter *waiter = link->data;
        if (waiter->ticket.client == client && waiter->ticket.ticket == ticket)
            return link;
    }
    return NULL;
}

bool lock_queue_has(const struct lock_queue *queue, uint64_t ino)
{
    return first_in_line(queue, ino) != NULL;
}

static struct waiter *waiter_create(const Pb__SetLocksRequest *request)
{
    struct waiter *waiter = g_new0(struct waiter, 1);
    pb__lock_ticket__init(&waiter->ticket);
    waiter->ticket.client = request->set->client;
    waiter->ticket.ino = request->ino;
    waiter->ticket.ticket = request->ticket;
    waiter->range = *request->awaited;
    waiter->ranges[0] = &waiter->range;
    waiter->wanted = *request->set;
    waiter->wanted.ranges = waiter->ranges;
    waiter->wanted.n_ranges = 1;
    return waiter;
}

void lock_queue_join(struct lock_queue *queue, const Pb__SetLocksRequest *request,
                     uint64_t until_ns)
{
    GList *place = find_place(queue, request->ino, request->set->client, request->ticket);
    if (!place && queue->count == WAITERS_MAX)
        return;
    if (!place) {
        GQueue *line = g_hash_table_lookup(queue->lines, &request->ino);
        if (!line) {
            line = g_queue_new();
            g_hash_table_insert(queue->lines, g_memdup2(&request->ino, sizeof request->ino), line);
        }
        g_queue_push_tail(line, waiter_create(request));
        queue->count++;
        place = line->tail;
    }
    struct waiter *waiter = place->data;
    waiter->until_ns = until_ns;
    waiter->called = false;
}

static void remove_waiter(struct lock_queue *queue, GQueue *line, GList *place)
{
    g_free(place->data);
    g_queue_delete_link(line, place);
    queue->count--;
}

void lock_queue_leave(struct lock_queue *queue, const Pb__LockTicket *ticket)
{
    GList *place = find_place(queue, ticket->ino, ticket->client, ticket->ticket);
    if (!place)
        return;
    GQueue *line = g_hash_table_lookup(queue->lines, &ticket->ino);
    remove_waiter(queue, line, place);
    if (!line->head)
        g_hash_table_remove(queue->lines, &ticket->ino);
}

bool lock_queue_expire(struct lock_queue *queue, uint64_t now_ns)
{
    GHashTableIter lines;
    g_hash_table_iter_init(&lines, queue->lines);
    for (void *value; g_hash_table_iter_next(&lines, NULL, &value);) {
        GQueue *line = value;
        for (GList *link = line->head, *next; link; link = next) {
            next = link->next;
            if (((struct waiter *)link->data)->until_ns <= now_ns)
                remove_waiter(queue, line, link);
        }
        if (!line->head)
            g_hash_table_iter_remove(&lines);
    }
    return queue->count > 0;
}

static bool is_behind_a_turn(const GList *first, const GList *place)
{
    const struct waiter *waiter = place->data;
    for (const GList *link = first; link != place; link = link->next) {
        const struct waiter *earlier = link->data;
        if (earlier->has_turn && lock_set_conflict(&earlier->wanted, &waiter->wanted))
            return true;
    }
    return false;
}

static void assign_turns(GList *first, const Pb__LockTable *table)
{
    for (GList *link = first; link; link = link->next) {
        struct waiter *waiter = link->data;
        waiter->has_turn =
            !lock_table_conflict(table, &waiter->wanted) && !is_behind_a_turn(first, link);
    }
}

bool lock_queue_defers(struct lock_queue *queue, const Pb__LockTable *table,
                       const Pb__SetLocksRequest *request)
{
    GList *first = first_in_line(queue, request->ino);
    GList *place = find_place(queue, request->ino, request->set->client, request->ticket);
    assign_turns(first, table);
    return place && is_behind_a_turn(first, place);
}

void lock_queue_call(struct lock_queue *queue, uint64_t ino, const Pb__LockTable *table,
                     lock_ticket_visitor *visit, void *context)
{
    assign_turns(first_in_line(queue, ino), table);
    for (GList *link = first_in_line(queue, ino); link; link = link->next) {
        struct waiter *waiter = link->data;
        if (waiter->has_turn && !waiter->called) {
            waiter->called = true;
            visit(context, &waiter->ticket);
        }
    }
}
