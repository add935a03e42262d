/* names.c: lists a directory by fetch, which metaservers offer and no other client asks for. */
#include "client/path/resolve.h"
#include "client/table.h"
#include "sim/cluster/paths.h"

struct visit {
    client_dirent_visitor *visitor;
    void *context;
    uint64_t directory; /* 0 until it is known */
    uint64_t cookie;    /* of the last name */
    bool over;
};

static bool visit_name(void *context, const struct client_dirent *dirent)
{
    struct visit *visit = context;
    visit->cookie = dirent->cookie;
    visit->over = !visit->visitor(visit->context, dirent);
    return !visit->over;
}

static int list_through_server(struct client *client, const struct client_credentials *who,
                               struct span path, struct visit *visit)
{
    Pb__FetchRequest request = PB__FETCH_REQUEST__INIT;
    request.path = field_of_span(path);
    request.uid = who->uid;
    request.gid = who->gid;
    request.groups = (uint32_t *)who->groups;
    request.n_groups = who->group_count;
    request.names = true;
    request.after_cookie = visit->cookie;
    g_auto(rpc_reply) reply = {0};
    int error = client->ops->fetch ? client->ops->fetch(client, who, &request, &reply) : -EAGAIN;
    if (error)
        return error;

    const Pb__FetchReply *page = reply.body;
    if (visit->directory && visit->directory != page->attr->inode->ino)
        return -EAGAIN;
    visit->directory = page->attr->inode->ino;
    for (size_t i = 0; i < page->n_names && !visit->over; i++) {
        const Pb__Dirent *dirent = page->names[i];
        struct span name = span_of_field(dirent->name);
        visit_name(visit,
                   &(struct client_dirent){name, dirent->ino, name_cookie(visit->directory, name),
                                           dirent->type});
    }
    visit->over |= page->at_end;
    return visit->over || visit->cookie > request.after_cookie ? 0 : -EPROTO;
}

static int list_inode(struct client *client, struct visit *visit)
{
    struct client_listing *listing;
    int error = client_opendir(client, visit->directory, &listing);
    if (error)
        return error;
    while (!error && !visit->over) {
        uint64_t after_cookie = visit->cookie;
        error = client_readdir(listing, after_cookie, false, visit_name, visit);
        visit->over |= visit->cookie == after_cookie;
    }
    client_closedir(listing);
    return error;
}

int path_fetch_names(struct client *client, const struct client_credentials *who, struct span path,
                     client_dirent_visitor *visitor, void *context)
{
    struct visit visit = {visitor, context, .cookie = COOKIE_DOT_DOT};
    int error = 0;
    while (!error && !visit.over)
        error = list_through_server(client, who, path, &visit);
    if (!error)
        return 0;

    /* A listing that has begun goes on in its directory, whatever has become of the path. */
    if (visit.directory)
        error = 0;
    else if (error == -EAGAIN)
        error = path_find_readable(client, who, path, true, &visit.directory);
    if (!error)
        error = list_inode(client, &visit);
    return error == -ESTALE ? -ENOENT : error;
}
