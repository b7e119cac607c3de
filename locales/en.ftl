# The web app's words, in Fluent (https://projectfluent.org). docs/web-app.md says how to add a language.
# The readers may never have used a terminal, so use everyday words, and none of Awala's.

# The ten digits, and then the decimal sign.
digits = 0123456789.
size-kb = { $number } kB
size-mb = { $number } MB
size-gb = { $number } GB
app = Messages
back = Back
cancel = Cancel
done = Done
today = Today
yesterday = Yesterday
language = Language

## Getting in

join-title = Welcome, { $name }
join-choose = Choose a passphrase. It keeps your messages private, even from someone who takes the router. Three or four unrelated words make a good one.
join-warning = If you forget it, your messages are lost for good, and nobody can get them back. You would keep your contacts.
join-sealed = Type your passphrase to sign in on this device.
join-start = Start
passphrase = Passphrase
passphrase-again = Type it again
show-passphrase = Show what I type
your-name = Your name
sign-in = Sign in
sign-in-first-time = First time here? Ask whoever looks after the router for a link.
sign-in-forgotten = Forgot your passphrase? They can also give you a fresh start. You would keep your contacts, but not your messages.

## The way out

way-title = Connection
way-online = Online
way-online-more = Messages leave at once.
way-offline = Offline
way-offline-since = Offline since { $time }
way-offline-more = You can go on writing. Your messages are safe on the router, and will go when the Internet is back, or with the next courier: someone who carries them by phone or on a USB stick. That can take weeks.
way-home-only = This home only
way-home-only-more = The router is not connected to the outside yet. You can write to people in this home, and messages for others will wait.
way-expired = Cut off for too long
way-expired-more = Messages for far away will wait until the router has reached the Internet again, or someone has taken a USB stick there and back. You can still write to people in this home, and to its neighbours.
way-street-only = This home and its neighbours
way-street-only-more = The router is not connected to the outside. You can write to people in this home and in its neighbours’, and messages for others will wait.
way-neighbours = { $count ->
    [one] { $number } neighbour connected
   *[other] { $number } neighbours connected
 }
way-neighbour-connected = The neighbour { $name } is connected, so messages for that home arrive at once.
way-neighbour-away = The neighbour { $name } is not connected now.
way-carrying = The router holds { $name } of other homes’ sealed mail, until it can pass that on.
way-carrying-nothing = The router carries sealed mail for other homes, and holds none now.
way-waiting = { $count ->
    [one] { $number } message waiting
   *[other] { $number } messages waiting
 }
way-nothing-waiting = None of your messages is waiting.
way-last-courier = Last courier: { $time }
way-no-courier = No courier has come yet
way-send-courier = Send a courier soon. One must get through before { $time }, or this home will be cut off.
way-full = The router is full, so new messages have to wait. Delete some large files.
way-clock = The router’s clock looks wrong. Tell whoever looks after it.
way-trouble = The router has a problem. Tell whoever looks after it.
lost = Can’t reach the router. Check your Wi-Fi. What you have typed is kept.
not-sent = That did not reach the router. Nothing is lost, so check your Wi-Fi and try again.

## Conversations

conversations = Conversations
no-contacts = Nobody here yet
no-contacts-more = Invite someone, or accept an invitation that you were given.
no-messages = No messages yet
unread = { $count ->
    [one] { $number } unread message
   *[other] { $number } unread messages
 }
conversation-start = This is the start of your conversation with { $name }. Nobody on the way can read it.
contact-details = Contact details
skip-to-writing = Skip to writing a message
older = Show older messages
newer = Show newer messages
new-message = New message:
you = You
message = Message
send = Send
message-options = Options
save = Save
delete = Delete for me
delete-confirm = Delete this message? It can’t be undone.
send-again = Send again

waiting = Waiting
waiting-more = It is safe on the router, and will go as soon as it can.
sent = Sent
sent-more = It has left this home. It may take a while to arrive, and is sent again if it gets lost.
delivered = Delivered
delivered-more = It has reached their home.
failed = Not delivered
receiving = Arriving
failure-expired = It could not leave in time.
failure-no-receipt = No word came that it arrived.
failure-refused = It was turned away. They may have blocked you, or you may need a new invitation.
failure-declined = They deleted it before all of it had arrived.
failure-key-changed = Their safety number changed before it arrived.
failure-damaged = This message is damaged.
failure-incomplete = The rest of it never came.

## Photos and files

attach = Add a photo or a file
camera = Take a photo
shrink = Make smaller and remove location
cannot-shrink = This photo can’t be made smaller here. To send it as it is, with any location in it, untick the box.
uploading = Copying to the router
percent-sent = { $number }% sent
percent-received = { $number }% arrived
photo = Photo
photo-named = Photo: { $name }
video = Video
audio = Audio
file = File

## Search

search = Search
search-label = Search your messages
search-none = No message has those words.
search-none-yet = No recent message has those words.
search-older = Search older messages

## Contacts

add-contact = Add a contact
their-name = What you call them
invite-title = Invite someone
invite-more = They need a router like yours, or an account on this one.
invite-make = Make an invitation
invite-again = Make a new invitation
invitation = Invitation
invitation-for = Invitation for { $name }
invitation-more = Give this to { $name } alone: by mail, in a chat or on a USB stick. Whoever uses it first becomes your contact.
invitation-local = It works only in this home and its neighbours, because the router is not connected to the outside.
invitation-until = It can be accepted until { $time }.
invitation-long = Some chats cut long texts, so a file is safer.
invitation-file-name = invitation.txt
share = Share
copy = Copy
copied = Copied.
save-file = Save as a file
accept-title = Accept an invitation
accept-paste = Paste the invitation
accept-file = Pick a file
accept = Accept
state-invited = Invited
state-blocked = Blocked
state-lapsed = Needs a new invitation
invited-more = You can write as soon as { $name } has accepted, and word of that has got here.
blocked-more = You have blocked { $name }.
lapsed-more = You have been out of touch with { $name } for too long. What you write will wait until one of you invites the other again.
safety-number = Safety number
safety-more = Compare this with the number that { $name } sees, in person or on a call. If they are the same, nobody has come between you.
safety-changed = The safety number changed on { $time }. They may have a new router, or someone else may have used the invitation.
safety-compare = Compare numbers
rename = Rename
unreachable = Can’t reach them any more?
unreachable-more = If { $name } has lost their router, a new invitation puts you back in touch. Your messages stay.
block = Block
block-more = Messages from { $name } will be turned away, and they will see that.
block-confirm = Block { $name }
unblock = Unblock
remove = Remove
remove-more = This blocks { $name }, and deletes your whole conversation from the router. It can’t be undone.
remove-confirm = Remove, and delete the messages

## Settings

settings = Settings
sessions = Where you are signed in
sessions-more = To sign in on another phone, open this same address there, and type the name { $name } and your passphrase.
session-this = This device
session-unknown = Unknown browser
session-opened = Signed in: { $time }
session-used = Last used on { $time }
session-end = Sign it out
passphrase-change = Change the passphrase
passphrase-change-more = Your other devices will be signed out. If you forget the new passphrase, your messages are lost for good.
passphrase-old = Current passphrase
passphrase-new = New passphrase
passphrase-changed = Your passphrase has been changed.
sign-out = Sign out

## Errors

error-title = That didn’t work
error-home = Go to the start
error-not-found = There is nothing here. It may have been deleted.
error-signed-out = You have been signed out. Reload the page to sign in again.
error-foreign = This came from another website, so nothing was done.
error-stale-page = This page is out of date. Reload it, and try again.
error-refused = That can’t be done now. Reload the page, and try again.
error-busy = The router can’t do that just now. Try again in a moment, and if it goes on, tell whoever looks after it.
error-cut = The connection to the router was too slow. Try again.
error-failed = The router has a problem. Tell whoever looks after it.
error-full = The router is full. Delete some large files, and try again.
error-too-large = That is too large. A file can have up to 1 GB, and a text about 20 pages.
error-no-files = This contact is an app that can’t take files from here.
error-link-spent = This link has been used, or is too old. If you have a passphrase, go to the start and sign in. Otherwise ask for a new link.
error-sign-in = The name or the passphrase is wrong.
error-passphrase-wrong = The passphrase is wrong.
error-passphrase-short = A passphrase needs at least 8 characters.
error-passphrases-differ = The two passphrases are not the same.
error-guesses = { $count ->
    [one] Too many wrong tries. Wait { $number } minute, and try again.
   *[other] Too many wrong tries. Wait { $number } minutes, and try again.
 }
error-name = A name needs from 1 to 64 characters, on one line.
error-name-taken = You already have a contact with that name. Choose another.
error-same-contact = This person is already one of your contacts, under another name.
error-blocked = You have blocked this contact. Unblock them first.
error-invitation-absent = There is no invitation in that. One starts with “awalad-invitation”.
error-invitation-damaged = The invitation is damaged or cut short. Ask for it again, as a file.
error-invitation-too-new = This invitation needs a newer version of the router’s program.
error-invitation-several = There are several invitations in that. Keep only one.
error-invitation-expired = The invitation is too old. Ask for a new one.
error-invitation-early = The invitation is not valid yet. One of the two routers has a wrong clock.
error-invitation-own = This is your own invitation. Give it to the other person.
error-invitation-local = This invitation works only in the home that made it and in its neighbours. Ask for a new one once their router is connected.
