/* rfs du: a directory's running totals. */
#include "cli/output/table.h"
#include "cli/trees/ask.h"

static void add_size(struct table *table, int64_t bytes, bool exact)
{
    if (exact)
        table_add(table, "%" PRId64, MAX(bytes, 0));
    else
        table_add_size(table, MAX(bytes, 0));
}

static int run(const struct command *command, int argc, char **argv)
{
    gboolean as_json = FALSE, exact = FALSE;
    const GOptionEntry entries[] = {
        {"bytes", 'b', 0, G_OPTION_ARG_NONE, &exact, "Show sizes in bytes"},
        JSON_OPTION(&as_json),
        {NULL}};
    cli_parse(command, entries, &argc, &argv);
    g_autoptr(cJSON) root = cJSON_CreateObject();
    cJSON *paths = cJSON_AddArrayToObject(root, "paths");
    struct table table = table_create("SIZE STORED FILES DIRECTORIES PATH");
    int status = EXIT_SUCCESS;
    for (int i = 1; i < MAX(argc, 2); i++) {
        const char *path = i < argc ? argv[i] : ".";
        Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__TOTALS);
        autofree_message(Pb__ControlReply) reply = NULL;
        int error = ask(path, &request, &reply);
        if (error || !reply->totals) {
            status = ask_outcome("total", path, error ? error : -EPROTO);
            continue;
        }
        const Pb__Totals *totals = reply->totals;
        add_size(&table, totals->bytes, exact);
        add_size(&table, totals->stored_bytes, exact);
        table_add(&table, "%" PRId64, MAX(totals->files, 0));
        table_add(&table, "%" PRId64, MAX(totals->directories, 0));
        table_add(&table, "%s", path);
        cJSON *object = json_append_object(paths);
        json_add_text(object, "path", path);
        json_add_count(object, "bytes", MAX(totals->bytes, 0));
        json_add_count(object, "stored_bytes", MAX(totals->stored_bytes, 0));
        json_add_count(object, "files", MAX(totals->files, 0));
        json_add_count(object, "directories", MAX(totals->directories, 0));
    }
    table_print(&table, as_json ? root : NULL);
    return status;
}

COMMAND(du, .group = GROUP_FILES, .arguments = "[PATH...] [--bytes] [--json]",
        .summary = "Show at once how much lies below a directory",
        .details =
            "The totals are at most about 5 s old. SIZE adds up the files' lengths; STORED leaves\n"
            "their holes out. Both are for one copy, and count a file with several names once.",
        .example = "rfs du /mnt/rfs/projects/*", .run = run);
