#include <criterion/criterion.h>

#include "format/ids.h"
#include "format/keys.h"

Test(keys, the_stored_layout_is_fixed)
{
    static const uint8_t expected[] = {
        'I', 0, 0, 0, 0, 0, 2, 0, 1, 'e', 0, 0, 0, 0, 0, 0, 1, 7, 'a', 'b', 0, 0, 0, 0,
    };
    struct key key = key_named(id_make(1, 2), SUBKEY_ENTRY, 0x107, span_of_text("ab"));
    cr_assert(span_equal(key_span(&key), span_of(expected, sizeof expected)));

    struct key_fields fields;
    cr_assert(key_parse(key_span(&key), &fields));
    cr_assert(fields.kind == KEY_INODE && fields.subkind == SUBKEY_ENTRY);
    cr_assert(id_partition(fields.id) == 1 && fields.number == 0x107);
    cr_assert(span_equal(fields.name, span_of_text("ab")));
}

Test(keys, a_key_cut_short_does_not_parse)
{
    struct key key = key_numbered(KEY_RETRY, 5, SUBKEY_RECORD, 6);
    struct key_fields fields;
    for (size_t size = 0; size < key.size; size++)
        cr_assert_eq(key_parse(span_of(key.bytes, size), &fields),
                     size == KEY_PREFIX_BYTES + KEY_VERSION_BYTES);
}

Test(keys, sibling_directories_spread_evenly_over_the_partitions)
{
    unsigned counts[16] = {0};
    for (int i = 0; i < 16000; i++) {
        g_autofree char *name = g_strdup_printf("d%d", i);
        counts[path_hash_partition(path_hash_extend(0, span_of_text(name)), 16)]++;
    }
    for (size_t i = 0; i < 16; i++)
        cr_assert(counts[i] > 850 && counts[i] < 1150, "%u in partition %zu", counts[i], i);
}

Test(keys, short_names_in_neighbouring_directories_get_leases_of_their_own)
{
    g_autoptr(GHashTable) keys = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    for (uint32_t directory = 0; directory < 1024; directory++) {
        for (int number = 0; number < 100; number++) {
            g_autofree char *name = g_strdup_printf("e%d", number);
            uint64_t key =
                lease_key_name(id_make(directory / 4, directory % 4 + 1), span_of_text(name));
            cr_assert(g_hash_table_add(keys, g_memdup2(&key, sizeof key)), "%s", name);
        }
    }
}
