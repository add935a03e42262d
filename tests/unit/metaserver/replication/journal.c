/* What the journal gives back after crashes, reuse and damage. */
#include <criterion/criterion.h>
#include <errno.h>

#include "metaserver/replication/journal.h"
#include "sim/env/world.h"

#define SALT 42

/*
 * A run opens the journal, replays it from `first`, and follows a script: a letter appends a record
 * of 700 of it, '!' syncs, '|' switches to the next segment and '-' releases the one before.
 */
struct bench {
    struct world *world;
    struct machine *machine;
    uint64_t first, salt;
    const char *script;
    GString *replayed;
    int result;
};

static int note_record(void *context, struct span record)
{
    cr_assert_eq(record.size, 700);
    g_string_append_c(context, (char)record.data[0]);
    return 0;
}

static void follow_script(struct bench *bench, struct journal *journal)
{
    for (const char *step = bench->script; *step; step++) {
        uint8_t record[700];
        memset(record, *step, sizeof record);
        if (*step == '!') {
            cr_assert_eq(journal_sync(journal), 0);
            cr_assert_eq(journal_sync_mark(journal), 0);
        } else if (*step == '|') {
            journal_switch(journal);
        } else if (*step == '-') {
            journal_release(journal);
            bench->first = journal_segment(journal);
        } else {
            journal_append(journal, span_of(record, sizeof record));
            cr_assert_eq(journal_flush(journal), 0);
        }
    }
}

static void run_in_fiber(void *argument)
{
    struct bench *bench = argument;
    struct env *env = machine_env(bench->machine);
    struct journal *journal;
    if (machine_file_size(bench->machine, "journal/mark") == -ENOENT)
        cr_assert_eq(journal_format(env, true), 0);
    cr_assert_eq(journal_open(env, bench->salt, &journal), 0);
    g_string_truncate(bench->replayed, 0);
    bench->result = journal_replay(journal, bench->first, note_record, bench->replayed);
    if (!bench->result && *bench->script) {
        bench->first = journal_segment(journal);
        follow_script(bench, journal);
    }
    journal_close(journal);
}

/* Gives what was replayed, or "damaged". The process is left running. */
static const char *run(struct bench *bench, const char *script)
{
    if (machine_env(bench->machine))
        machine_kill(bench->machine);
    machine_start(bench->machine);
    bench->script = script;
    cr_assert(machine_call(bench->machine, run_in_fiber, bench, SECONDS(10)));
    cr_assert(bench->result == 0 || bench->result == -EBADMSG);
    return bench->result ? "damaged" : bench->replayed->str;
}

static struct bench bench_create(uint64_t seed)
{
    struct world *world = world_create(seed);
    return (struct bench){world, machine_create(world, "a", NULL, ROLE_SERVER), .salt = SALT,
                          .replayed = g_string_new("")};
}

static void bench_destroy(struct bench *bench)
{
    world_destroy(bench->world);
    g_string_free(bench->replayed, TRUE);
}

#define benched __attribute__((cleanup(bench_destroy))) struct bench

static uint64_t offset_of_record(size_t index)
{
    return index * (JOURNAL_HEADER_BYTES + 700);
}

Test(journal, a_killed_process_loses_nothing_that_it_flushed)
{
    benched bench = bench_create(1);
    run(&bench, "ab|cd");
    cr_assert_str_eq(run(&bench, ""), "abcd");
}

Test(journal, a_power_cut_leaves_a_prefix_with_all_that_was_synced)
{
    bool lost_some = false;
    for (uint64_t seed = 0; seed < 200; seed++) {
        benched bench = bench_create(seed);
        run(&bench, "abc!defghijk|lmnopq");
        machine_cut_power(bench.machine);
        const char *left = run(&bench, "");
        cr_assert(strlen(left) >= 3 && g_str_has_prefix("abcdefghijklmnopq", left), "%s", left);
        lost_some |= strlen(left) < 17;
    }
    cr_assert(lost_some);
}

Test(journal, a_sync_covers_the_segment_before_too)
{
    benched bench = bench_create(1);
    machine_disk(bench.machine)->loses_all_unsynced = true;
    run(&bench, "ab|c!d");
    machine_cut_power(bench.machine);
    cr_assert_str_eq(run(&bench, ""), "abc");
}

Test(journal, records_of_a_files_earlier_use_do_not_come_back)
{
    benched bench = bench_create(1);
    run(&bench, "abcd|-efgh|-ijkl|-mnop|-q!");
    cr_assert_eq(bench.first, JOURNAL_FILES);
    cr_assert_str_eq(run(&bench, ""), "q");
}

Test(journal, records_behind_a_gap_do_not_come_back_when_it_is_filled)
{
    benched bench = bench_create(1);
    run(&bench, "abc");
    machine_flip_bit(bench.machine, "journal/0", offset_of_record(0) + 100);
    cr_assert_str_eq(run(&bench, "a"), "");
    cr_assert_str_eq(run(&bench, ""), "a");
}

Test(journal, a_segment_does_not_follow_one_that_lost_its_end)
{
    benched bench = bench_create(1);
    run(&bench, "a!b|c");
    machine_flip_bit(bench.machine, "journal/0", offset_of_record(1) + 100);
    cr_assert_str_eq(run(&bench, "d"), "a");
    cr_assert_eq(bench.first, 2, "the segment that was begun must not be used again");
    cr_assert_str_eq(run(&bench, ""), "d");
}

Test(journal, damage_to_what_was_synced_never_passes_for_a_shorter_history)
{
    for (uint64_t offset = 0; offset < offset_of_record(2); offset += offset % 732 < 40 ? 1 : 173) {
        benched bench = bench_create(1);
        run(&bench, "ab!");
        machine_flip_bit(bench.machine, "journal/0", offset);
        cr_assert_str_eq(run(&bench, ""), "damaged", "at %d", (int)offset);
    }
}

Test(journal, a_store_older_than_its_journal_is_damage)
{
    benched bench = bench_create(1);
    run(&bench, "a|-b|-c!");
    bench.first = 0;
    cr_assert_str_eq(run(&bench, ""), "damaged");
}

Test(journal, a_torn_mark_is_no_damage)
{
    benched bench = bench_create(1);
    run(&bench, "ab!");
    machine_flip_bit(bench.machine, "journal/mark", 20);
    cr_assert_str_eq(run(&bench, ""), "ab");
}

Test(journal, records_under_another_salt_do_not_count)
{
    benched bench = bench_create(1);
    run(&bench, "ab");
    bench.salt++;
    cr_assert_str_eq(run(&bench, ""), "");
}
