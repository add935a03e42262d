/* `rfs copies`: shows or sets how many copies files have. It works through the mount. */
#include <errno.h>
#include <fts.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/xattr.h>

#include "cli/cli.h"
#include "client/file/copies.h"
#include "format/limits.h"
#include "cli/output/json.h"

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
    g_autofree char *unused_conf = NULL;
    cli_parse(command, entries, &argc, &argv, &unused_conf);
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

COMMAND(copies, .group = GROUP_FILES,
        .arguments = "PATH [--json]\n"
                     "PATH N|default [--lazy] [--new-only]",
        .summary = "Show or set the number of copies of a file, or of all below a directory",
        .details =
            "PATH is on a mount. What is made in a directory inherits its setting. Data that\n"
            "exists gains or loses copies in the background: see `rfs status --wait`.\n"
            "Files small enough to be inline always have the metaservers' copies.\n"
            "With --lazy, which is for scratch data,\n" LAZY_WARNING,
        .example = "rfs copies /mnt/rfs/scratch 2", .run = run);
