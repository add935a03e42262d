#include "client/io/control.h"
#include "client/client.h"

#include <fcntl.h>
#include <sys/xattr.h>

#define PERMIT_TRIES 64 /* a mount keeps few permits, and not for long */

/* Any filesystem may store a name under "user.", but only RFS knows the first of these. */
uint64_t control_cluster_of(int fd, const char *path)
{
    static const char *const names[] = {CLIENT_COUNTERS_XATTR, CLUSTER_XATTR};
    char id[32] = "";
    for (size_t i = 0, room = 0; i < G_N_ELEMENTS(names); i++, room = sizeof id - 1)
        if ((path ? getxattr(path, names[i], id, room) : fgetxattr(fd, names[i], id, room)) < 0)
            return 0;
    return g_ascii_strtoull(id, NULL, 16);
}

Pb__ControlRequest control_request(Pb__ControlRequest__Verb verb)
{
    Pb__ControlRequest request = PB__CONTROL_REQUEST__INIT;
    request.verb = verb;
    return request;
}

/* Of the file, or else of the path. */
static int get_permit(int fd, const char *path, struct span request)
{
    static const char *const names[] = {CONTROL_ADMIN_PERMIT_XATTR, CONTROL_PERMIT_XATTR};
    int error = -EPERM;
    for (size_t i = 0; i < G_N_ELEMENTS(names) && (error == -EPERM || error == -EACCES); i++) {
        error = result_of(path ? setxattr(path, names[i], request.data, request.size, 0)
                               : fsetxattr(fd, names[i], request.data, request.size, 0));
    }
    return error;
}

static int get_directorys_permit(int fd, const char *path, struct span request)
{
    struct statx inode;
    if (statx(fd, "", AT_EMPTY_PATH, STATX_TYPE, &inode) != 0)
        return -errno;
    if (inode.stx_attributes & STATX_ATTR_MOUNT_ROOT)
        return -EBUSY;
    g_autofree char *directory =
        S_ISDIR(inode.stx_mode) ? g_strconcat(path, "/..", NULL) : g_path_get_dirname(path);
    return get_permit(-1, directory, request);
}

/* `removed` is the path of what the request is to remove, or NULL. */
static int call(int fd, const char *removed, const Pb__ControlRequest *request,
                Pb__ControlReply **out)
{
    g_autofree struct control_buffer *buffer = g_new0(struct control_buffer, 1);
    if (pb__control_request__get_packed_size(request) > sizeof buffer->bytes)
        return -ENAMETOOLONG;
    buffer->size = pb__control_request__pack(request, buffer->bytes);
    struct span packed = span_of(buffer->bytes, buffer->size);
    for (int tries = 0; ioctl(fd, CONTROL_IOCTL, buffer) != 0; tries++) {
        if (errno != ENOKEY || tries == PERMIT_TRIES)
            return errno == ENOSYS ? -ENOTTY : -errno;
        int error = get_permit(fd, NULL, packed);
        if (error || (removed && (error = get_directorys_permit(fd, removed, packed))))
            return error;
    }
    if (!out)
        return 0;
    *out = message_unpack(&pb__control_reply__descriptor,
                          span_of(buffer->bytes, MIN(buffer->size, sizeof buffer->bytes)));
    return *out ? 0 : -EPROTO;
}

int control_call(int fd, const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    return call(fd, NULL, request, out);
}

int control_expire(int fd, const char *path, uint64_t seconds)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__EXPIRE);
    request.number = seconds;
    return call(fd, path, &request, NULL);
}

int control_take_ticket(const Pb__ControlReply *reply, struct control_range *range)
{
    if (reply->name.len != sizeof range->ticket)
        return -EPROTO;
    memcpy(range->ticket, reply->name.data, sizeof range->ticket);
    return 0;
}

int control_ticket(int fd, struct control_range *range)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__TICKET);
    autofree_message(Pb__ControlReply) reply = NULL;
    return control_call(fd, &request, &reply) ?: control_take_ticket(reply, range);
}

Pb__ControlRange control_encode(const struct control_range *range)
{
    Pb__ControlRange encoded = PB__CONTROL_RANGE__INIT;
    encoded.ticket = field_of_span(span_of(range->ticket, sizeof range->ticket));
    encoded.offset = range->offset;
    encoded.size = range->size;
    return encoded;
}

int64_t control_share(int fd, uint64_t offset, const struct control_range *ranges, size_t count)
{
    g_autofree Pb__ControlRange *encoded = g_new(Pb__ControlRange, CONTROL_RANGES_MAX);
    Pb__ControlRange *pointers[CONTROL_RANGES_MAX];
    uint64_t done = 0;
    for (size_t first = 0; first < count; first += CONTROL_RANGES_MAX) {
        Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__SHARE);
        request.append = offset == UINT64_MAX;
        request.number = request.append ? 0 : offset + done;
        request.ranges = pointers;
        uint64_t wanted = 0;
        for (size_t i = 0; i < MIN(count - first, CONTROL_RANGES_MAX); i++) {
            encoded[i] = control_encode(&ranges[first + i]);
            pointers[request.n_ranges++] = &encoded[i];
            wanted += MIN(encoded[i].size, UINT64_MAX - wanted);
        }
        autofree_message(Pb__ControlReply) reply = NULL;
        int error = control_call(fd, &request, &reply);
        if (error)
            return error;
        done += reply->number;
        if (reply->number < wanted)
            break;
    }
    return (int64_t)done;
}
