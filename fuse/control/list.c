/*
 * list.c: a directory's entries with their attributes, and where their bytes are, as one xattr. It
 * tells what readdir, lstat and the xattrs of each file would tell this caller, and no more.
 */
#include <inttypes.h>
#include <unistd.h>

#include "client/table.h"
#include "format/limits.h"
#include "fuse/control/call.h"
#include "fuse/rights/rights.h"

#define TEXT_BYTES_MAX (XATTR_VALUE_BYTES_MAX - 32) /* and then the last line */
#define RANGES_BYTES_MAX (16 * KIB)                 /* of one file */
#define ROWS_AT_ONCE 64
#define FETCHERS 16

struct row {
    char *name;
    uint64_t cookie;
    struct client_attr attr; /* its mode is 0 until it is known, and if the name has gone */
    uint32_t copies;         /* 0 unless it is a file that the caller may read */
    GString *ranges;         /* or NULL */
};

struct list {
    struct call *call;
    bool with_ranges;
    caller it;
    bool identified;

    GArray *rows;
    guint next;
    int error;
};

static void row_clear(void *argument)
{
    struct row *row = argument;
    g_free(row->name);
    if (row->ranges)
        g_string_free(row->ranges, TRUE);
}

/* Gives -EACCES also if it cannot be told. */
static int check_access(struct list *list, const struct stat *stat, int mask)
{
    fuse_req_t request = list->call->request;
    if (stat->st_uid == fuse_req_ctx(request)->uid && stat->st_mode & (mode_t)mask << 6)
        return 0;
    if (!list->identified)
        caller_identify(request, &list->it);
    list->identified = true;
    return list->it.is_known
               ? client_access(list->call->mount->client, &list->it.who, stat->st_ino, mask)
               : -EACCES;
}

static bool add_row(void *context, const struct client_dirent *dirent)
{
    GArray *rows = context;
    if (rows->len >= ROWS_AT_ONCE &&
        dirent->cookie != g_array_index(rows, struct row, rows->len - 1).cookie)
        return false;
    struct row row = {g_strndup((const char *)dirent->name.data, dirent->name.size),
                      dirent->cookie};
    if (dirent->entry)
        row.attr = dirent->entry->attr;
    g_array_append_val(rows, row);
    return true;
}

static int add_ranges(struct client *client, struct row *row)
{
    bool whole;
    row->ranges = g_string_new(NULL);
    int error = describe_ranges(client, row->attr.stat.st_ino, 0, (uint64_t)row->attr.stat.st_size,
                                RANGES_BYTES_MAX, row->ranges, &whole);
    if (error || !whole)
        g_string_free(g_steal_pointer(&row->ranges), TRUE);
    return error;
}

static int complete_row(struct list *list, struct row *row)
{
    struct client *client = list->call->mount->client;
    if (!row->attr.stat.st_mode) {
        struct client_entry entry;
        int error = client_lookup(client, list->call->ino, span_of_text(row->name), &entry);
        if (error)
            return error == -ENOENT ? 0 : error;
        row->attr = entry.attr;
    }
    if (!S_ISREG(row->attr.stat.st_mode))
        return 0;
    int error = check_access(list, &row->attr.stat, R_OK);
    if (!error)
        row->copies = row->attr.copies ?: client->config->copies;
    if (!error && list->with_ranges)
        error = add_ranges(client, row);
    return error == -EACCES || error == -ESTALE ? 0 : error;
}

static void complete_rows(void *argument)
{
    struct list *list = argument;
    while (!list->error && list->next < list->rows->len) {
        int error = complete_row(list, &g_array_index(list->rows, struct row, list->next++));
        list->error = list->error ?: error;
    }
}

static void print_row(GString *text, const struct row *row)
{
    const struct stat *stat = &row->attr.stat;
    char numbers[192];
    snprintf(numbers, sizeof numbers,
             "%" PRIu64 " %o %u %u %" PRId64 " %" PRId64 " %ld %" PRId64 " %ld %u %c ",
             (uint64_t)stat->st_ino, stat->st_mode, stat->st_uid, stat->st_gid,
             (int64_t)stat->st_size, (int64_t)stat->st_mtim.tv_sec, stat->st_mtim.tv_nsec,
             (int64_t)stat->st_atim.tv_sec, stat->st_atim.tv_nsec, row->copies,
             row->ranges ? '+' : '-');
    g_string_append_uri_escaped(g_string_append(text, numbers), row->name, NULL, FALSE);
    g_string_append_c(text, '\n');
    if (row->ranges)
        g_string_append_c(g_string_append(text, row->ranges->str), '\n');
}

/* Moves *cookie past the rows that fit, never parting two of one cookie. Returns whether all do. */
static bool print_rows(GString *text, const GArray *rows, uint64_t *cookie)
{
    size_t fitting = text->len;
    for (guint i = 0; i < rows->len; i++) {
        const struct row *row = &g_array_index(rows, struct row, i);
        if (row->attr.stat.st_mode)
            print_row(text, row);
        if (text->len > TEXT_BYTES_MAX) {
            g_string_truncate(text, fitting);
            return false;
        }
        if (i + 1 == rows->len || row[1].cookie != row->cookie) {
            fitting = text->len;
            *cookie = row->cookie;
        }
    }
    return true;
}

static int print_page(struct list *list, struct client_listing *listing, uint64_t cookie)
{
    GString *text = list->call->text;
    do {
        g_array_set_size(list->rows, 0);
        int error = client_readdir(listing, cookie, true, add_row, list->rows);
        if (error || !list->rows->len)
            return error;
        list->next = 0;
        struct fiber_group group = {0};
        for (guint i = 0; i < MIN(FETCHERS, list->rows->len); i++)
            fiber_group_spawn(list->call->mount->env, &group, complete_rows, list);
        fiber_group_join(list->call->mount->env, &group);
        if (list->error)
            return list->error;
    } while (print_rows(text, list->rows, &cookie));
    if (!text->len)
        return -E2BIG;
    g_string_append_printf(text, "more %" PRIu64 "\n", cookie);
    return 0;
}

/* The argument is a cookie. The kernel has checked that the caller may read the directory. */
static int list_directory(struct call *call, bool with_ranges)
{
    struct client *client = call->mount->client;
    guint64 cookie;
    if (!g_ascii_string_to_unsigned(call->argument, 10, 0, INT64_MAX, &cookie, NULL))
        return -EINVAL;
    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct row));
    g_array_set_clear_func(rows, row_clear);
    struct list list = {call, with_ranges, .rows = rows};
    struct client_attr directory;
    struct client_listing *listing;
    int error = client_getattr(client, call->ino, &directory);
    if (!error && !S_ISDIR(directory.stat.st_mode))
        error = -ENOTDIR;
    if (!error)
        error = check_access(&list, &directory.stat, X_OK)
                    ?: client_opendir(client, call->ino, &listing);
    if (!error) {
        error = print_page(&list, listing, MAX(cookie, COOKIE_DOT_DOT));
        client_closedir(listing);
    }
    caller_clear(&list.it);
    return error;
}

int describe_entries(struct call *call)
{
    return list_directory(call, false);
}

int describe_located_entries(struct call *call)
{
    return list_directory(call, true);
}
