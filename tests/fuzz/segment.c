/* A chunkserver's segment file, as a start searches it, and a frame of blocks, as a reader walks
 * it. Checksums would stop a fuzzer at the door, so the input is also used to build good records,
 * which it then damages. The disk's files `owner` and `keys` get the same treatment. */
#include "chunkserver/key_list.c"    // NOLINT(bugprone-suspicious-include): for its parser
#include "chunkserver/store/label.c" // NOLINT(bugprone-suspicious-include): likewise
#include "chunkserver/store/record.h"

#define DISK 7

static GArray *search(struct span bytes)
{
    GArray *found = g_array_new(FALSE, FALSE, sizeof(struct record));
    record_search(DISK, address_make(1, 0), bytes, found);
    uint64_t end = 0;
    for (guint i = 0; i < found->len; i++) {
        const struct record *record = &g_array_index(found, struct record, i);
        g_assert(address_position(record->address) >= end);
        end = address_position(record->address) + record_size(record->length);
        g_assert(record->damaged || end <= bytes.size);
    }
    return found;
}

/* Takes a header's fields, a payload and a bit to flip from the input. */
static void add_record(GByteArray *log, struct span *input)
{
    const uint8_t *fields = input->data;
    struct span payload = span_of(fields + 12, MIN(get_big_endian(fields, 2), input->size - 12));
    struct record record = {
        .address = address_make(1, log->len),
        .slice = fields[2],
        .offset = get_big_endian(fields + 3, 4),
        .length = fields[7] & 1 ? get_big_endian(fields + 7, 3) : payload.size,
    };
    uint8_t header[RECORD_HEADER_BYTES];
    record_make_header(DISK, &record, header);
    g_autoptr(GBytes) run = run_make(record.slice, record.offset, payload);
    g_assert(run_check(record.slice, record.offset, span_of_bytes(run)) == payload.size);
    g_byte_array_append(log, header, sizeof header);
    g_byte_array_append(log, span_of_bytes(run).data, span_of_bytes(run).size);
    if (fields[7] & 2)
        log->data[get_big_endian(fields + 10, 2) % log->len] ^= 1;
    *input = span_of(payload.data + payload.size, input->size - 12 - payload.size);
}

static bool is_owner_file(struct span file)
{
    g_autofree char *fault = fault_of(&(struct config){.cluster_id = 1}, file, LABEL_OWNER);
    g_assert(fault || file.size == LABEL_BYTES); /* since its fields are then read */
    return !fault;
}

static void read_owner(struct span input)
{
    is_owner_file(input);
    if (input.size < CHECKSUM_AT + 2)
        return;
    uint8_t file[LABEL_BYTES];
    memcpy(file, input.data, CHECKSUM_AT);
    put_big_endian(file, get_big_endian((const uint8_t *)LABEL_OWNER, FORMAT_AT), FORMAT_AT);
    put_big_endian(file + FORMAT_AT, input.data[0] % 4, 8);
    put_big_endian(file + CLUSTER_AT, input.data[1] % 2, 8);
    put_big_endian(file + CHECKSUM_AT, checksum(file, CHECKSUM_AT), 8);
    g_assert(is_owner_file(span_of(file, sizeof file)) ==
             (input.data[0] % 4 <= FORMAT_VERSION && input.data[1] % 2 == 1));
    size_t at = input.data[CHECKSUM_AT] % sizeof file;
    g_assert(!is_owner_file(span_of(file, at)));
    file[at] ^= input.data[CHECKSUM_AT + 1] | 0x80;
    g_assert(!is_owner_file(span_of(file, sizeof file)));
}

static Pb__Roster *decode(struct span file)
{
    struct span packed;
    return message_unseal(file, &packed) ? message_unpack(&pb__roster__descriptor, packed) : NULL;
}

static void read_keys(struct span input)
{
    message_free(decode(input));
    if (!input.size)
        return;
    size_t size = sizeof(uint64_t) + input.size;
    g_autofree uint8_t *file = g_malloc(size);
    put_big_endian(file, checksum(input.data, input.size), sizeof(uint64_t));
    memcpy(file + sizeof(uint64_t), input.data, input.size);
    autofree_message(Pb__Roster) kept = decode(span_of(file, size));
    if (kept) {
        autofree_message(Pb__Roster) later = message_copy(kept);
        later->map_version++;
        g_assert(!is_outdated(kept, later));
    }
    file[input.data[0] % size] ^= 1;
    g_assert(!decode(span_of(file, size)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct span input = span_of(data, size);
    read_owner(input);
    read_keys(input);
    g_array_unref(search(input));
    g_assert(run_size(run_check(1, 0, input)) <= size);

    g_autoptr(GByteArray) log = g_byte_array_new();
    while (input.size >= 12)
        add_record(log, &input);
    size_t kept = log->len - MIN(input.size, log->len);
    g_autofree uint8_t *exact = g_memdup2(log->data, kept); /* so that an overrun is noticed */
    g_array_unref(search(span_of(exact, kept)));
    return 0;
}
