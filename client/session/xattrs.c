/* xattrs.c: extended attributes. An inode's are fetched and cached as a whole. */
#include <errno.h>
#include <inttypes.h>
#include <sys/xattr.h>

#include "client/session/exchange.h"
#include "client/session/xattrs.h"
#include "client/view/table.h"

typedef int xattrs_reader(const Pb__Xattrs *xattrs, struct span name, GBytes **out);

static int read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, struct span name,
                       GBytes **out)
{
    const Pb__Xattrs none = PB__XATTRS__INIT;
    if (client->view) {
        autofree_message(Pb__Xattrs) shown = NULL;
        int error = VIEW_CALL(client->view, xattrs, ino, &shown);
        return error ? error : read(shown ? shown : &none, name, out);
    }
    const struct item *item = cache_get(client->cache, subject_inode(ino));
    if (item && (item->xattrs || !item->inode->xattr_count))
        return read(item->xattrs ? item->xattrs : &none, name, out);

    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_getxattrs, ino, &request);
    if (error)
        return error;
    const Pb__GetXattrsReply *reply = exchange.reply.body;
    exchange_take_xattrs(&exchange, reply->attr, reply->xattrs);
    return read(reply->xattrs ? reply->xattrs : &none, name, out);
}

static int read_value(const Pb__Xattrs *xattrs, struct span name, GBytes **out)
{
    for (size_t i = 0; i < xattrs->n_items; i++) {
        const Pb__Xattr *xattr = xattrs->items[i];
        if (span_equal(span_of_field(xattr->name), name)) {
            *out = g_bytes_new(xattr->value.data, xattr->value.len);
            return 0;
        }
    }
    return -ENODATA;
}

static int read_names(const Pb__Xattrs *xattrs, struct span unused, GBytes **out)
{
    GByteArray *names = g_byte_array_new();
    for (size_t i = 0; i < xattrs->n_items; i++) {
        g_byte_array_append(names, xattrs->items[i]->name.data, xattrs->items[i]->name.len);
        g_byte_array_append(names, (const uint8_t *)"", 1);
    }
    *out = g_byte_array_free_to_bytes(names);
    return 0;
}

static int read_packed(const Pb__Xattrs *xattrs, struct span unused, GBytes **out)
{
    *out = message_pack(xattrs);
    return 0;
}

int xattrs_copy(struct client *client, uint64_t ino, Pb__Xattrs **out)
{
    g_autoptr(GBytes) packed = NULL;
    int error = read_xattrs(client, ino, read_packed, span_of(NULL, 0), &packed);
    if (!error)
        *out = message_unpack(&pb__xattrs__descriptor, span_of_bytes(packed));
    return error;
}

/* The widths are fixed, since a reader may ask for the size first. */
static GBytes *counters_text(struct client *client)
{
    GString *text = g_string_new(NULL);
    g_string_append_printf(text, "%-24s %20.16" PRIx64 "\n", "client",
                           router_client_id(client->router));
    g_string_append_printf(text, "%-24s %20zu\n", "cache_bytes", cache_bytes(client->cache));
    g_autoptr(GArray) counters = rpc_counters(client->rpc);
    for (guint i = 0; i < counters->len; i++) {
        const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
        if (counter->sent)
            g_string_append_printf(text, "sent.%-19s %20" PRIu64 "\n", counter->method->name,
                                   counter->sent);
    }
    return g_string_free_to_bytes(text);
}

int client_getxattr(struct client *client, uint64_t ino, struct span name, GBytes **out)
{
    if (!span_equal(name, span_of_text(CLIENT_COUNTERS_XATTR)))
        return read_xattrs(client, ino, read_value, name, out);
    *out = counters_text(client);
    return 0;
}

int client_listxattr(struct client *client, uint64_t ino, GBytes **out)
{
    return read_xattrs(client, ino, read_names, span_of(NULL, 0), out);
}

int xattrs_change(struct client *client, const Pb__SetXattrRequest *request)
{
    if (client->view)
        return VIEW_CALL(client->view, setxattr, request);
    if (span_equal(span_of_field(request->name), span_of_text(CLIENT_COUNTERS_XATTR)))
        return -EPERM;
    g_auto(scoped_exchange) exchange = {.client = client, .changes_xattrs = true};
    exchange_touch(&exchange, subject_inode(request->ino));
    int error = exchange_send(&exchange, &method_setxattr, request->ino, request);
    if (!error)
        exchange_take_changed_attrs(&exchange);
    return error;
}

int client_setxattr(struct client *client, uint64_t ino, struct span name, struct span value,
                    int flags)
{
    Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
    request.ino = ino;
    request.name = field_of_span(name);
    request.value = field_of_span(value);
    request.must_be_new = !!(flags & XATTR_CREATE);
    request.must_exist = !!(flags & XATTR_REPLACE);
    request.clear_setgid = !!(flags & CLIENT_XATTR_CLEAR_SETGID);
    return xattrs_change(client, &request);
}

int client_removexattr(struct client *client, uint64_t ino, struct span name)
{
    Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
    request.ino = ino;
    request.name = field_of_span(name);
    request.remove = true;
    return xattrs_change(client, &request);
}
