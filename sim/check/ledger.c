#include "sim/check/ledger.h"

#include <inttypes.h>

struct ledger {
    GBytes *base;
    GPtrArray *entries; /* the first stands for the base */
};

static uint8_t pattern_byte(uint32_t serial, uint64_t offset)
{
    uint32_t mixed = (serial * 0x9e3779b1U) ^ (uint32_t)offset * 0x85ebca6bU;
    return (uint8_t)(1 + ((mixed ^ mixed >> 15) * 0xc2b2ae35U >> 16) % 255);
}

GBytes *pattern_bytes(uint32_t serial, uint64_t offset, size_t size)
{
    uint8_t *bytes = g_malloc(size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = pattern_byte(serial, offset + i);
    return g_bytes_new_take(bytes, size);
}

static struct ledger_entry *add(struct ledger *ledger, struct ledger_entry entry)
{
    g_ptr_array_add(ledger->entries, g_memdup2(&entry, sizeof entry));
    return ledger->entries->pdata[ledger->entries->len - 1];
}

struct ledger *ledger_create(struct span content)
{
    struct ledger *ledger = g_new(struct ledger, 1);
    ledger->base = g_bytes_new(content.data, content.size);
    ledger->entries = g_ptr_array_new_with_free_func(g_free);
    add(ledger, (struct ledger_entry){.size = UINT64_MAX});
    return ledger;
}

void ledger_destroy(struct ledger *ledger)
{
    g_bytes_unref(ledger->base);
    g_ptr_array_unref(ledger->entries);
    g_free(ledger);
}

struct ledger_entry *ledger_write(struct ledger *ledger, uint64_t offset, uint64_t size,
                                  uint64_t began)
{
    uint32_t serial = (uint32_t)began;
    return add(ledger, (struct ledger_entry){offset, size, serial, began, NEVER, NEVER});
}

struct ledger_entry *ledger_truncate(struct ledger *ledger, uint64_t size, uint64_t began)
{
    return add(ledger, (struct ledger_entry){size, UINT64_MAX - size, 0, began, NEVER, NEVER});
}

void ledger_sync(struct ledger *ledger, uint64_t began, uint64_t ended)
{
    for (guint i = 0; i < ledger->entries->len; i++) {
        struct ledger_entry *entry = ledger->entries->pdata[i];
        if (entry->acknowledged < began)
            entry->synced = MIN(entry->synced, ended);
    }
}

static bool covers(const struct ledger_entry *entry, uint64_t offset)
{
    return offset >= entry->offset && offset - entry->offset < entry->size;
}

static bool is_sure(const struct ledger_entry *entry, const struct ledger_read *read)
{
    return (read->after_power_cut ? entry->synced : entry->acknowledged) < read->began;
}

/* Fills `out` with the entries that may show at `offset`. Returns up to where that holds. */
static uint64_t candidates_at(const struct ledger *ledger, const struct ledger_read *read,
                              uint64_t offset, GPtrArray *out)
{
    uint64_t end = UINT64_MAX, last_sure_began = 0;
    for (guint i = 0; i < ledger->entries->len; i++) {
        const struct ledger_entry *entry = ledger->entries->pdata[i];
        if (entry->offset > offset)
            end = MIN(end, entry->offset);
        if (covers(entry, offset))
            end = MIN(end, entry->offset + entry->size);
        if (covers(entry, offset) && is_sure(entry, read))
            last_sure_began = MAX(last_sure_began, entry->began);
    }
    g_ptr_array_set_size(out, 0);
    for (guint i = 0; i < ledger->entries->len; i++) {
        struct ledger_entry *entry = ledger->entries->pdata[i];
        if (covers(entry, offset) && entry->acknowledged >= last_sure_began)
            g_ptr_array_add(out, entry);
    }
    return end;
}

/* A byte beyond the end counts as 0, which no write puts. */
static uint8_t byte_at(struct span content, uint64_t offset)
{
    return offset < content.size ? content.data[offset] : 0;
}

static bool explains(const struct ledger_entry *entry, struct span base, uint64_t offset,
                     uint8_t byte)
{
    if (entry->serial)
        return byte == pattern_byte(entry->serial, offset);
    return byte == (entry->began ? 0 : byte_at(base, offset));
}

static void tell_entry(GString *text, const struct ledger_entry *entry)
{
    if (entry->serial)
        g_string_append_printf(text, " write %" PRIu64, entry->began);
    else if (entry->began)
        g_string_append_printf(text, " truncation %" PRIu64, entry->began);
    else
        g_string_append(text, " the round's first content");
}

static char *account(const struct ledger *ledger, struct span content, uint64_t offset,
                     const GPtrArray *candidates)
{
    GString *text = g_string_new(NULL);
    g_string_printf(text, "byte %" PRIu64 " of %zu is %u; it should come from", offset,
                    content.size, byte_at(content, offset));
    for (guint i = 0; i < candidates->len; i++)
        tell_entry(text, candidates->pdata[i]);
    g_string_append(text, "; it would fit");
    for (guint i = 0; i < ledger->entries->len; i++) {
        const struct ledger_entry *entry = ledger->entries->pdata[i];
        if (covers(entry, offset) &&
            explains(entry, span_of_bytes(ledger->base), offset, byte_at(content, offset)))
            tell_entry(text, entry);
    }
    return g_string_free(text, FALSE);
}

static uint64_t reach_of(const struct ledger *ledger, const struct ledger_entry *entry)
{
    if (entry->serial)
        return entry->offset + entry->size;
    return entry->began ? entry->offset : g_bytes_get_size(ledger->base);
}

/* Did something make the file this long, which no truncation is sure to have undone? */
static bool may_reach(const struct ledger *ledger, const struct ledger_read *read, uint64_t size)
{
    uint64_t last_cut_began = 0;
    for (guint i = 1; i < ledger->entries->len; i++) {
        const struct ledger_entry *entry = ledger->entries->pdata[i];
        if (!entry->serial && entry->offset < size && is_sure(entry, read))
            last_cut_began = MAX(last_cut_began, entry->began);
    }
    for (guint i = 0; i < ledger->entries->len; i++) {
        const struct ledger_entry *entry = ledger->entries->pdata[i];
        if (reach_of(ledger, entry) >= size && entry->acknowledged >= last_cut_began)
            return true;
    }
    return false;
}

char *ledger_check(const struct ledger *ledger, const struct ledger_read *read)
{
    if (!may_reach(ledger, read, read->content.size))
        return g_strdup_printf("it is %zu bytes long, which is too long", read->content.size);
    uint64_t last = 0;
    for (guint i = 0; i < ledger->entries->len; i++)
        last = MAX(last, reach_of(ledger, ledger->entries->pdata[i]));

    g_autoptr(GPtrArray) candidates = g_ptr_array_new();
    struct span base = span_of_bytes(ledger->base);
    for (uint64_t offset = 0, end = 0; offset < last; offset++) {
        if (offset == end)
            end = candidates_at(ledger, read, offset, candidates);
        guint left = candidates->len;
        uint8_t byte = byte_at(read->content, offset);
        while (left > 0 && !explains(candidates->pdata[left - 1], base, offset, byte))
            left--;
        if (!left)
            return account(ledger, read->content, offset, candidates);
    }
    return NULL;
}
