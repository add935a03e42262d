/* spread.c: the commands that show how load spreads over the servers. */
#include <inttypes.h>
#include <stdio.h>

#include "base/config/config.h"
#include "sim/cli/commands.h"
#include "sim/scenario/crowd.h"
#include "sim/scenario/scale.h"

#define METASERVERS_MAX 200
#define READERS_MAX 10000

static int call_failed(int error)
{
    complain("a call failed: %s", g_strerror(-error));
    return EXIT_BROKEN;
}

static int print_crowd(const struct crowd_load *loads)
{
    static const char *const titles[CROWD_CASES] = {
        [CROWD_SMALL_FILE] = "one small file | metaservers",
        [CROWD_LARGE_FILE] = "one file of 64 KiB | metaservers",
        [CROWD_LARGE_FILE_DATA] = "its bytes | chunkservers with a copy",
        [CROWD_FILES_OF_A_DIRECTORY] = "the 20 files of one directory | metaservers",
        [CROWD_LISTING] = "the names in one directory | metaservers",
    };
    int status = 0;
    puts("| all read | from | servers | requests | busiest / mean |\n|---|---|---|---|---|");
    for (size_t i = 0; i < CROWD_CASES; i++) {
        double ratio = crowd_busiest_over_mean(loads[i]);
        printf("| %s | %" PRIu64 " | %" PRIu64 " | %.2f |\n", titles[i], loads[i].servers,
               loads[i].requests, ratio);
        status = ratio > 2 ? EXIT_BROKEN : status;
    }
    return status;
}

int command_crowd(int argc, char **argv)
{
    g_autofree char *metaservers = NULL, *readers = NULL, *clients = NULL, *seconds = NULL;
    const GOptionEntry options[] = {
        {"metaservers", 0, 0, G_OPTION_ARG_STRING, &metaservers, "In the ring (12)", "COUNT"},
        {"readers", 0, 0, G_OPTION_ARG_STRING, &readers, "Each reads once a second (1000)",
         "COUNT"},
        {"clients", 0, 0, G_OPTION_ARG_STRING, &clients, "That the readers share (one each)",
         "COUNT"},
        {"seconds", 0, 0, G_OPTION_ARG_STRING, &seconds, "For each row (5)", "COUNT"},
        {0},
    };
    const struct usage usage = {
        .summary = "Has many readers fetch one file or directory, and counts each server's\n"
                   "requests. Exits 0 only if none has over twice the mean.",
        .description = "Example:\n  rfs-sim crowd --metaservers 6 --clients 100\n",
        .options = options,
    };
    struct crowd crowd = {
        .metaservers = 12, .readers = 1000, .seconds = 5, .large_bytes = 64 * KIB};
    if (!parse_options(&usage, &argc, &argv) ||
        !parse_number("--metaservers", metaservers, 1, METASERVERS_MAX, &crowd.metaservers) ||
        !parse_number("--readers", readers, 1, READERS_MAX, &crowd.readers) ||
        !parse_number("--seconds", seconds, 1, 3600, &crowd.seconds))
        return EXIT_USAGE;
    crowd.clients = crowd.readers;
    if (!parse_number("--clients", clients, 1, crowd.readers, &crowd.clients))
        return EXIT_USAGE;

    struct crowd_load loads[CROWD_CASES];
    int error = crowd_play(&crowd, loads);
    return error ? call_failed(error) : print_crowd(loads);
}

int command_scale(int argc, char **argv)
{
    g_autofree char *list = NULL;
    const GOptionEntry options[] = {
        {"metaservers", 0, 0, G_OPTION_ARG_STRING, &list, "One row for each (3,12,100)", "LIST"},
        {0},
    };
    const struct usage usage = {
        .summary = "Prints the messages that a call costs, plus those that follow in the\n"
                   "background, and in brackets the busiest metaserver's share over the mean.",
        .description = "Example:\n  rfs-sim scale --metaservers 3,30\n",
        .options = options,
    };
    if (!parse_options(&usage, &argc, &argv))
        return EXIT_USAGE;
    g_auto(GStrv) texts = g_strsplit(list ? list : "3,12,100", ",", 0);
    g_autofree uint64_t *sizes = g_new0(uint64_t, g_strv_length(texts) + 1);
    if (!texts[0])
        return complain("--metaservers takes a list such as 3,12");
    for (size_t i = 0; texts[i]; i++)
        if (!parse_number("--metaservers", texts[i], 1, METASERVERS_MAX, &sizes[i]))
            return EXIT_USAGE;

    puts("| metaservers | mkdir | create | lookup | rename | idle messages a second, each | map |\n"
         "|---|---|---|---|---|---|---|");
    for (const uint64_t *size = sizes; *size; size++) {
        struct scale scale;
        int error = scale_play((uint32_t)*size, config_defaults().partitions, &scale);
        if (error)
            return call_failed(error);
        printf("| %" PRIu64 " |", *size);
        for (size_t call = 0; call < SCALE_CALLS; call++)
            printf(" %.1f + %.1f (%.2f) |", scale.messages_per_call[call],
                   scale.later_messages_per_call[call], scale.busiest_over_mean[call]);
        printf(" %.0f | %.0f KiB |\n", scale.idle_messages, (double)scale.map_bytes / KIB);
        (void)fflush(stdout);
    }
    return 0;
}
