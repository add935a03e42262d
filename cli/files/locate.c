/* `rfs locate`: says which servers hold each range of a file. It works through the mount. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <cjson/cJSON.h>

#include "base/log.h"
#include "cli/cli.h"
#include "client/file/copies.h"
#include "format/chunk.h"
#include "format/limits.h"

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

/* A double would round the offsets of a large sparse file. */
static void add_number(cJSON *object, const char *name, uint64_t value)
{
    g_autofree char *digits = g_strdup_printf("%" PRIu64, value);
    cJSON_AddRawToObject(object, name, digits);
}

static void add_text(cJSON *object, const char *name, const char *text)
{
    g_autofree char *valid = g_utf8_make_valid(text, -1);
    cJSON_AddStringToObject(object, name, valid);
}

static cJSON *range_json(const Pb__LocatedRange *range)
{
    cJSON *object = cJSON_CreateObject();
    add_number(object, "offset", range->offset);
    add_number(object, "length", range->size);
    cJSON_AddBoolToObject(object, "inline", !range->slice);
    cJSON *copies = cJSON_AddArrayToObject(object, "copies");
    for (size_t i = 0; i < range->n_holders; i++) {
        const Pb__Holder *holder = range->holders[i];
        cJSON *copy = cJSON_CreateObject();
        cJSON_AddItemToArray(copies, copy);
        add_text(copy, "server", holder->name);
        add_text(copy, "host", holder->host);
        add_text(copy, "rack", holder->rack);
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
                add_number(json, "size", page->size);
            return 0;
        }
        offset = page->next;
    }
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE;
    const GOptionEntry entries[] = {
        {"json", 0, 0, G_OPTION_ARG_NONE, &as_json, "Print the ranges as JSON", NULL},
        {NULL},
    };
    g_autofree char *unused_conf = NULL;
    cli_parse(command, entries, &argc, &argv, &unused_conf);
    if (argc != 2)
        return cli_misuse(command, "give the path of one file");
    g_autofree char *shown = text_escape(span_of_text(argv[1]));
    struct stat status;
    if (stat(argv[1], &status) == 0 && !S_ISREG(status.st_mode))
        return cli_fail("%s: not a regular file", shown);

    cJSON *json = as_json ? cJSON_CreateObject() : NULL;
    int error = locate(argv[1], json);
    if (json && !error) {
        char *text = cJSON_Print(json);
        puts(text);
        cJSON_free(text);
    }
    cJSON_Delete(json);
    if (error)
        return cli_fail("%s: %s", shown,
                        error == -EOPNOTSUPP ? "not on an RFS mount" : g_strerror(-error));
    return EXIT_SUCCESS;
}

COMMAND(
    locate, .group = GROUP_FILES, .arguments = "PATH [--json]",
    .summary = "Show which servers hold each range of a file",
    .details = "PATH is on a mount. Holes are left out, and so is what other mounts still buffer.",
    .example = "rfs locate /mnt/rfs/data/input.bin", .run = run);
