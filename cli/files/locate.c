/* `rfs locate`: says which servers hold each range of a file. It works through the mount. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "cli/cli.h"
#include "client/file/copies.h"
#include "format/chunk.h"
#include "format/limits.h"
#include "cli/output/json.h"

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

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {
        JSON_OPTION(&as_json),
        {NULL},
    };
    g_autofree char *unused_conf = NULL;
    cli_parse(command, entries, &argc, &argv, &unused_conf);
    if (argc != 2)
        return cli_misuse(command, "give the path of one file");
    struct stat status;
    if (stat(argv[1], &status) == 0 && !S_ISREG(status.st_mode))
        return cli_fail("%s: not a regular file", printable(argv[1]));

    g_autoptr(cJSON) json = as_json ? cJSON_CreateObject() : NULL;
    int error = locate(argv[1], json);
    if (json && !error)
        json_print(json);
    if (error)
        return cli_fail("%s: %s", printable(argv[1]),
                        error == -EOPNOTSUPP ? "not on an RFS mount" : g_strerror(-error));
    return EXIT_SUCCESS;
}

COMMAND(
    locate, .group = GROUP_FILES, .arguments = "PATH [--json]",
    .summary = "Show which servers hold each range of a file",
    .details = "PATH is on a mount. Holes are left out, and so is what other mounts still buffer.",
    .example = "rfs locate /mnt/rfs/data/input.bin", .run = run);
