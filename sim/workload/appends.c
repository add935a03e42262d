/* Everybody appends numbered records to one log. */
#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

#define PATH "/appends/log"
#define HEAD_FORMAT "<%07u>"
#define HEAD_BYTES 9
#define BODY_BYTES_MAX 6000

struct record {
    GBytes *bytes;
    uint64_t began, acknowledged, synced; /* ticks, or NEVER */
};

static void record_free(void *item)
{
    struct record *record = item;
    g_bytes_unref(record->bytes);
    g_free(record);
}

static void prepare(void *records, struct worker *auditor)
{
    g_ptr_array_set_size(records, 0);
    worker_ensure(auditor, "/appends", S_IFDIR);
    worker_did(auditor, path_write(worker_client(auditor), PATH, span_of(NULL, 0), O_SYNC),
               "empty " PATH);
}

static void append(GPtrArray *records, struct worker *worker)
{
    guint number = records->len;
    size_t size = worker_draw_size(worker) % BODY_BYTES_MAX;
    uint64_t began = run_tick(worker->run);
    g_autoptr(GBytes) body = pattern_bytes((uint32_t)began, 0, size + 1);
    GString *text = g_string_new(NULL);
    g_string_printf(text, HEAD_FORMAT, number);
    g_string_append_len(text, g_bytes_get_data(body, NULL), (gssize)size + 1);
    struct record *record = g_new(struct record, 1);
    *record = (struct record){g_string_free_to_bytes(text), began, NEVER, NEVER};
    g_ptr_array_add(records, record);

    int sync = rng_chance(&worker->rng, 0.3) ? O_SYNC : 0;
    struct span bytes = span_of_bytes(record->bytes);
    if (worker_did(worker, path_write(worker_client(worker), PATH, bytes, O_APPEND | sync),
                   "append record %u, %zu bytes%s", number, bytes.size,
                   sync ? ", and fsync" : "")) {
        record->acknowledged = run_tick(worker->run);
        record->synced = sync ? record->acknowledged : NEVER;
    }
}

/* The number of the whole record that `rest` starts with, or -1. */
static int record_at(const GPtrArray *records, struct span rest)
{
    g_autofree char *head = g_strndup((const char *)rest.data, MIN(rest.size, HEAD_BYTES));
    uint64_t number = *head == '<' ? g_ascii_strtoull(head + 1, NULL, 10) : NEVER;
    if (number >= records->len)
        return -1;
    struct span bytes = span_of_bytes(((struct record *)records->pdata[number])->bytes);
    return span_equal(bytes, span_of(rest.data, MIN(rest.size, bytes.size))) ? (int)number : -1;
}

static char *why_wrong(const GPtrArray *records, struct span log, uint64_t began)
{
    g_autofree bool *present = g_new0(bool, records->len + 1);
    uint64_t latest_began = 0;
    for (size_t at = 0; at < log.size;) {
        int number = record_at(records, span_of(log.data + at, log.size - at));
        if (number < 0)
            return g_strdup_printf("there is no whole record at byte %zu of %zu", at, log.size);
        const struct record *record = records->pdata[number];
        if (present[number])
            return g_strdup_printf("record %d is there twice", number);
        if (record->acknowledged < latest_began)
            return g_strdup_printf("record %d follows one that was written later", number);
        present[number] = true;
        latest_began = MAX(latest_began, record->began);
        at += g_bytes_get_size(record->bytes);
    }
    for (guint i = 0; i < records->len; i++)
        if (!present[i] && ((struct record *)records->pdata[i])->acknowledged < began)
            return g_strdup_printf("record %u is missing", i);
    return NULL;
}

/* Records that were not synced may be gone, and leave holes. */
static char *why_wrong_after_cut(const GPtrArray *records, struct span log)
{
    for (guint i = 0; i < records->len; i++) {
        const struct record *record = records->pdata[i];
        struct span bytes = span_of_bytes(record->bytes);
        if (record->synced != NEVER &&
            (!log.size || !memmem(log.data, log.size, bytes.data, bytes.size)))
            return g_strdup_printf("record %u is gone, though it was synced", i);
    }
    return NULL;
}

static void read_back(void *records, struct worker *worker, bool after_power_cut)
{
    g_autoptr(GBytes) content = NULL;
    uint64_t began = run_tick(worker->run);
    int error = path_read(worker_client(worker), PATH, &content);
    struct span log = span_of_bytes(content);
    if (!worker_did(worker, error, "read " PATH ", %zu bytes", log.size))
        return;
    g_autofree char *why =
        after_power_cut ? why_wrong_after_cut(records, log) : why_wrong(records, log, began);
    if (why)
        run_fail(worker->run, "appends do not read back: %s read " PATH ", and %s", worker->name,
                 why);
}

static void step(void *records, struct worker *worker)
{
    if (worker->only_reads || rng_chance(&worker->rng, 0.1))
        read_back(records, worker, false);
    else
        append(records, worker);
}

const struct activity activity_appends = {
    .name = "appends",
    .summary = "every record appended to a shared log must be there, whole, once and in order",
    .free_item = record_free,
    .prepare = prepare,
    .step = step,
    .verify = read_back,
};
