/* `rfs copies` and `rfs locate`: how many copies files have, and where. They ask the mount. */
#include <fts.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "cli/cli.h"
#include "client/file/copies.h"
#include "format/chunk.h"
#include "format/limits.h"

#define LAZY_WARNING                                                                               \
    "close and fsync return once one chunkserver has the data, and the other copies follow.\n"     \
    "If that server or its disk is lost in between, so is the data."

static int fail_at(const char *path, int error)
{
    return cli_fail("%s: %s", printable(path),
                    error == EOPNOTSUPP ? "not on an RFS mount" : g_strerror(error));
}

static int show(const char *path, bool json)
{
    char value[64] = "";
    if (getxattr(path, COPIES_XATTR, value, sizeof value - 1) < 0)
        return fail_at(path, errno);
    bool is_default = g_str_has_prefix(value, "default "), lazy = g_str_has_suffix(value, " lazy");
    unsigned long copies = strtoul(value + (is_default ? strlen("default ") : 0), NULL, 10);
    if (json) {
        g_autoptr(cJSON) root = cJSON_CreateObject();
        cJSON_AddNumberToObject(root, "copies", (double)copies);
        cJSON_AddBoolToObject(root, "default", is_default);
        cJSON_AddBoolToObject(root, "lazy", lazy);
        json_print(root);
    } else {
        printf("%lu %s%s%s\n", copies, copies == 1 ? "copy" : "copies",
               is_default ? " (the cluster's default)" : "", lazy ? ", lazy: " LAZY_WARNING : "");
    }
    return EXIT_SUCCESS;
}

/* A directory is set before what is in it, so that a file made meanwhile inherits the change. */
static int set(char *path, const char *value, bool shallow)
{
    FTS *walk = fts_open((char *[]){path, NULL},
                         FTS_PHYSICAL | FTS_COMFOLLOW | FTS_XDEV | FTS_NOCHDIR, NULL);
    if (!walk)
        return fail_at(path, errno);
    int status = EXIT_SUCCESS;
    dev_t device = 0;
    for (FTSENT *entry; (entry = fts_read(walk));) {
        bool is_top = entry->fts_level == FTS_ROOTLEVEL;
        bool holds_data = entry->fts_info == FTS_F || entry->fts_info == FTS_D;
        int error = entry->fts_errno;
        if (holds_data && is_top)
            device = entry->fts_statp->st_dev;
        if (holds_data && entry->fts_statp->st_dev == device &&
            (is_top ? setxattr : lsetxattr)(entry->fts_path, COPIES_XATTR, value, strlen(value), 0))
            error = errno;
        if (is_top && !error && !holds_data && entry->fts_info != FTS_DP)
            status = cli_fail("only files and directories have copies");
        else if (error && (is_top || error != ENOENT))
            status = fail_at(entry->fts_path, error);
        if (is_top && (shallow || status))
            break;
    }
    fts_close(walk);
    return status;
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean json = FALSE, lazy = FALSE, shallow = FALSE;
    const GOptionEntry entries[] = {
        JSON_OPTION(&json),
        {"lazy", 0, 0, G_OPTION_ARG_NONE, &lazy, "Acknowledge writes after one copy", NULL},
        {"new-only", 0, 0, G_OPTION_ARG_NONE, &shallow, "Leave what a directory holds now", NULL},
        {NULL},
    };
    cli_parse(command, entries, &argc, &argv);
    if (argc < 2 || argc > 3 || (argc == 2 && (lazy || shallow)))
        return cli_misuse(command, "give a path, and to change it a number of copies");
    if (argc == 3) {
        if (strcmp(argv[2], "default") != 0 &&
            !g_ascii_string_to_unsigned(argv[2], 10, 1, COPIES_MAX, NULL, NULL))
            return cli_misuse(command, "\"%s\" is neither a number from 1 to %d nor `default`",
                              argv[2], COPIES_MAX);
        g_autofree char *value = g_strconcat(argv[2], lazy ? " lazy" : "", NULL);
        if (set(argv[1], value, shallow) != EXIT_SUCCESS)
            return EXIT_FAILURE;
    }
    return show(argv[1], json);
}

COMMAND(copies, .group = GROUP_FILES, .takes_conf = true,
        .arguments = "PATH [--json]\n"
                     "PATH N|default [--lazy] [--new-only]",
        .summary = "Show or set the number of copies of a file, or of all below a directory",
        .details =
            "PATH is on a mount. What is made in a directory inherits its setting. Data that\n"
            "exists gains or loses copies in the background: see `rfs status --wait`.\n"
            "Files small enough to be inline always have the metaservers' copies.\n"
            "With --lazy, which is for scratch data,\n" LAZY_WARNING,
        .example = "rfs copies /mnt/rfs/scratch 2", .run = run);

/* ---- rfs locate ---- */

static void print_range(const Pb__LocatedRange *range)
{
    printf("%14" PRIu64 " %12" PRIu64 " ", range->offset, range->size);
    if (!range->slice)
        printf(" inline:");
    for (size_t i = 0; i < range->n_holders; i++) {
        const Pb__Holder *holder = range->holders[i];
        printf("%s %s (%s%s%s%s%s)", i ? "," : "", holder->name, holder->host,
               *holder->rack ? ", " : "", holder->rack, holder->up ? "" : ", down",
               holder->whole ? "" : ", incomplete");
    }
    puts(range->n_holders ? "" : " no copy");
}

static cJSON *range_json(const Pb__LocatedRange *range)
{
    cJSON *object = cJSON_CreateObject();
    json_add_count(object, "offset", range->offset);
    json_add_count(object, "length", range->size);
    cJSON_AddBoolToObject(object, "inline", !range->slice);
    cJSON *copies = cJSON_AddArrayToObject(object, "copies");
    for (size_t i = 0; i < range->n_holders; i++) {
        const Pb__Holder *holder = range->holders[i];
        cJSON *copy = json_append_object(copies);
        json_add_text(copy, "server", holder->name);
        json_add_text(copy, "host", holder->host);
        json_add_text(copy, "rack", holder->rack);
        cJSON_AddBoolToObject(copy, "up", holder->up);
        cJSON_AddBoolToObject(copy, "whole", holder->whole);
    }
    return object;
}

/* Prints the ranges or, unless it is NULL, adds them to `json`. Returns 0 or a negative errno. */
static int locate(const char *path, cJSON *json)
{
    g_autofree uint8_t *value = g_malloc(XATTR_VALUE_BYTES_MAX);
    cJSON *ranges = json ? cJSON_AddArrayToObject(json, "ranges") : NULL;
    for (uint64_t offset = 0;;) {
        g_autofree char *name = g_strdup_printf(LOCATE_XATTR "%" PRIu64, offset);
        ssize_t size = getxattr(path, name, value, XATTR_VALUE_BYTES_MAX);
        if (size < 0)
            return -errno;
        autofree_message(Pb__Locations) page =
            message_unpack(&pb__locations__descriptor, span_of(value, size));
        if (!page)
            return -EBADMSG;

        if (!json && !offset)
            printf("%14s %12s  %s\n", "offset", "length", "copies");
        for (size_t i = 0; i < page->n_ranges; i++) {
            if (json)
                cJSON_AddItemToArray(ranges, range_json(page->ranges[i]));
            else
                print_range(page->ranges[i]);
        }
        if (page->next <= offset) {
            if (json)
                json_add_count(json, "size", page->size);
            return 0;
        }
        offset = page->next;
    }
}

static int run_locate(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {JSON_OPTION(&as_json), {NULL}};
    cli_parse(command, entries, &argc, &argv);
    if (argc != 2)
        return cli_misuse(command, "give the path of one file");
    struct stat status;
    if (stat(argv[1], &status) == 0 && !S_ISREG(status.st_mode))
        return cli_fail("%s: not a regular file", printable(argv[1]));

    g_autoptr(cJSON) json = as_json ? cJSON_CreateObject() : NULL;
    int error = locate(argv[1], json);
    if (json && !error)
        json_print(json);
    return error ? fail_at(argv[1], -error) : EXIT_SUCCESS;
}

COMMAND(
    locate, .group = GROUP_FILES, .takes_conf = true, .arguments = "PATH [--json]",
    .summary = "Show which servers hold each range of a file",
    .details = "PATH is on a mount. Holes are left out, and so is what other mounts still buffer.",
    .example = "rfs locate /mnt/rfs/data/input.bin", .run = run_locate);
