/* Reads the input as a journal segment, and as one record, since no mutation gets a checksum right.
 */
#include "metaserver/replication/journal.h"
#include "format/keys.h"
#include "metaserver/replication/tail.h"

static int check_record(void *context, struct span packed)
{
    g_auto(record) entry = {0};
    if (record_unpack(&entry, packed) != 0)
        return 0;
    g_assert(entry.fields->partition < PARTITIONS_MAX);
    for (size_t i = 0; i < entry.fields->n_changes; i++)
        g_assert(entry.fields->changes[i]->key.len <= KEY_BYTES_MAX);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct segment_extent extent;
    journal_parse(span_of(data, size), 0, 0, check_record, NULL, &extent);
    g_assert(extent.bytes <= size);
    return check_record(NULL, span_of(data, size));
}
