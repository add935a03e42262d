/* Blocks, records and tokens, without a server. */
#include "chunkserver/store/record.h"
#include "tests/unit/chunkserver/rig.h"

Test(format, a_block_carries_the_standard_crc)
{
    g_autoptr(GBytes) run = run_make(1, 0, span_of_text("123456789"));
    struct block block;
    cr_assert(block_next(&(struct block_cursor){1, 0, span_of_bytes(run)}, &block));
    cr_assert_eq(block.crc, 0x995dc9bbdf1939fa); /* the check value of CRC-64/XZ */
}

Test(format, a_block_is_good_only_unchanged_and_in_its_place)
{
    g_autoptr(GBytes) run = run_make(1, 50, span_of_text("payload"));
    struct span good = span_of_bytes(run);
    cr_assert_eq(run_check(1, 50, good), 7);
    cr_assert_eq(run_check(2, 50, good), 0);
    cr_assert_eq(run_check(1, 51, good), 0);
    for (size_t bit = 0; bit < 8 * good.size; bit++) {
        g_autofree uint8_t *bad = g_memdup2(good.data, good.size);
        bad[bit / 8] ^= 1 << bit % 8;
        cr_assert_eq(run_check(1, 50, span_of(bad, good.size)), 0);
        cr_assert_eq(run_check(1, 50, span_of(good.data, bit / 8)), 0);
    }
}

static void add_record(GByteArray *log, uint64_t slice, struct span payload)
{
    struct record record = {address_make(1, log->len), slice, 0, payload.size};
    uint8_t header[RECORD_HEADER_BYTES];
    record_make_header(7, &record, header);
    g_autoptr(GBytes) run = run_make(slice, 0, payload);
    g_byte_array_append(log, header, sizeof header);
    g_byte_array_append(log, span_of_bytes(run).data, span_of_bytes(run).size);
}

Test(format, the_search_passes_a_bad_header_and_ignores_records_inside_files)
{
    g_autoptr(GByteArray) inner = g_byte_array_new();
    g_autoptr(GByteArray) log = g_byte_array_new();
    add_record(inner, 9, span_of_text("a segment that a user has stored"));
    add_record(log, 1, span_of(inner->data, inner->len));
    add_record(log, 2, span_of_text("second"));
    add_record(log, 3, span_of_text("torn"));
    log->data[5] ^= 1;

    g_autoptr(GArray) found = g_array_new(FALSE, FALSE, sizeof(struct record));
    record_search(7, address_make(1, 0), span_of(log->data, log->len - 1), found);
    const struct record *records = (const struct record *)(void *)found->data;
    cr_assert_eq(found->len, 2);
    cr_assert(records[0].slice == 2 && !records[0].damaged);
    cr_assert(records[1].slice == 3 && records[1].damaged);
}

Test(format, a_token_for_a_part_cannot_be_widened_or_made_to_write)
{
    struct config config = {.token_secret = {1}};
    struct token token = token_make_part(&config, 5, (struct slice_part){7, 9000}, 0);
    struct span bytes = token_span(&token);
    cr_assert_eq(token_check(&config, bytes, 5, TOKEN_READ, 0), 0);
    cr_assert(token_part(bytes).from == 7 && token_part(bytes).to == 9000);
    cr_assert_eq(token_check(&config, bytes, 6, TOKEN_READ, 0), -EACCES);
    cr_assert_eq(token_check(&config, bytes, 5, TOKEN_WRITE, 0), -EACCES);
    cr_assert_eq(token_check(&config, bytes, 5, TOKEN_READ, TOKEN_LIFE_NS + 1), -ERR_TOKEN_EXPIRED);
    for (size_t bit = 0; bit < 8 * TOKEN_BYTES; bit++) {
        struct token bad = token;
        bad.bytes[bit / 8] ^= 1 << bit % 8;
        cr_assert_eq(token_check(&config, token_span(&bad), 5, TOKEN_READ, 0), -EACCES);
    }
}

Test(format, no_changed_token_is_accepted)
{
    struct config config = {.token_secret = {1}}, other = {.token_secret = {2}};
    struct token token = token_make(&config, 5, TOKEN_READ, 0);
    cr_assert_eq(token_check(&config, token_span(&token), 5, TOKEN_READ, 0), 0);
    cr_assert_eq(token_check(&other, token_span(&token), 5, TOKEN_READ, 0), -EACCES);
    cr_assert_eq(token_check(&config, span_of(NULL, 0), 5, TOKEN_READ, 0), -EACCES);
    for (size_t bit = 0; bit < 8 * TOKEN_BYTES; bit++) {
        struct token bad = token;
        bad.bytes[bit / 8] ^= 1 << bit % 8;
        cr_assert_eq(token_check(&config, token_span(&bad), 5, TOKEN_READ, 0), -EACCES);
    }
}
