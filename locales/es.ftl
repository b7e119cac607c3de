# Spanish. This translation was made by a language model, and corrections are welcome.

digits = 0123456789,
size-kb = { $number } kB
size-mb = { $number } MB
size-gb = { $number } GB
app = Mensajes
back = Atrás
cancel = Cancelar
done = Listo
today = Hoy
yesterday = Ayer
language = Idioma

## Getting in

join-title = Hola, { $name }
join-choose = Elige una frase secreta. Protege tus mensajes incluso si alguien se lleva el router. Tres o cuatro palabras sin relación entre sí son una buena frase.
join-warning = Si la olvidas, perderás tus mensajes para siempre y nadie podrá recuperarlos. Conservarías tus contactos.
join-sealed = Escribe tu frase secreta para entrar en este dispositivo.
join-start = Empezar
passphrase = Frase secreta
passphrase-again = Escríbela otra vez
show-passphrase = Mostrar lo que escribo
your-name = Tu nombre
sign-in = Entrar
sign-in-first-time = ¿Es tu primera vez? Pide un enlace a quien se encarga del router.
sign-in-forgotten = ¿Olvidaste tu frase secreta? Esa persona también puede ayudarte a empezar de nuevo. Conservarías tus contactos, pero no tus mensajes.

## The way out

way-title = Conexión
way-online = En línea
way-online-more = Los mensajes salen al instante.
way-offline = Sin Internet
way-offline-since = Sin Internet desde el { $time }
way-offline-more = Puedes seguir escribiendo. Tus mensajes están a salvo en el router y saldrán cuando vuelva Internet o con el próximo mensajero: alguien que los lleva en un teléfono o en una memoria USB. Eso puede tardar semanas.
way-home-only = Solo esta casa
way-home-only-more = El router aún no está conectado con el exterior. Puedes escribir a las personas de esta casa, y los mensajes para las demás esperarán.
way-expired = Demasiado tiempo sin conexión
way-expired-more = Los mensajes para lugares lejanos esperarán hasta que el router vuelva a conectarse a Internet, o alguien lleve y traiga una memoria USB. Puedes seguir escribiendo a las personas de esta casa y de las casas vecinas.
way-street-only = Esta casa y sus vecinas
way-street-only-more = El router no está conectado con el exterior. Puedes escribir a las personas de esta casa y de las casas vecinas, y los mensajes para las demás esperarán.
way-neighbours = { $count ->
    [one] { $number } casa vecina conectada
   *[other] { $number } casas vecinas conectadas
 }
way-neighbour-connected = La casa vecina { $name } está conectada, así que los mensajes para ella llegan al instante.
way-neighbour-away = La casa vecina { $name } no está conectada ahora.
way-carrying = El router guarda { $name } de correo cifrado de otras casas, hasta que pueda entregarlo.
way-carrying-nothing = El router transporta correo cifrado de otras casas, y ahora no guarda ninguno.
way-waiting = { $count ->
    [one] { $number } mensaje en espera
   *[other] { $number } mensajes en espera
 }
way-nothing-waiting = No tienes ningún mensaje en espera.
way-last-courier = Último mensajero: { $time }
way-no-courier = Aún no ha venido ningún mensajero
way-send-courier = Envía un mensajero pronto. Tiene que llegar antes del { $time }, o esta casa quedará aislada.
way-full = El router está lleno y los mensajes nuevos tienen que esperar. Elimina algunos archivos grandes.
way-clock = El reloj del router parece estar mal. Avisa a quien se encarga de él.
way-trouble = El router tiene un problema. Avisa a quien se encarga de él.
lost = No hay conexión con el router. Revisa tu wifi. Lo que has escrito no se pierde.
not-sent = No llegó al router. No se ha perdido nada: revisa tu wifi e inténtalo de nuevo.

## Conversations

conversations = Conversaciones
no-contacts = Aún no hay nadie
no-contacts-more = Invita a alguien o acepta una invitación que te hayan dado.
no-messages = Aún no hay mensajes
unread = { $count ->
    [one] { $number } mensaje sin leer
   *[other] { $number } mensajes sin leer
 }
conversation-start = Aquí empieza tu conversación con { $name }. Nadie puede leerla por el camino.
contact-details = Datos del contacto
skip-to-writing = Ir a escribir un mensaje
older = Ver mensajes anteriores
newer = Ver mensajes más recientes
new-message = Mensaje nuevo:
you = Tú
message = Mensaje
send = Enviar
message-options = Opciones
save = Guardar
delete = Eliminar para mí
delete-confirm = ¿Eliminar este mensaje? No se puede deshacer.
send-again = Enviar de nuevo

waiting = En espera
waiting-more = Está a salvo en el router y saldrá en cuanto pueda.
sent = Enviado
sent-more = Ha salido de esta casa. Puede tardar en llegar, y se envía de nuevo si se pierde.
delivered = Entregado
delivered-more = Ha llegado a su casa.
failed = No entregado
receiving = Llegando
failure-expired = No pudo salir a tiempo.
failure-no-receipt = No hubo noticia de que llegara.
failure-refused = Fue rechazado. Puede que te hayan bloqueado o que necesites una invitación nueva.
failure-declined = Lo eliminaron antes de que llegara completo.
failure-key-changed = Su número de seguridad cambió antes de que llegara.
failure-damaged = Este mensaje está dañado.
failure-incomplete = El resto nunca llegó.

## Photos and files

attach = Añadir una foto o un archivo
camera = Tomar una foto
shrink = Reducir y quitar la ubicación
cannot-shrink = Esta foto no se puede reducir aquí. Para enviarla tal cual, con la ubicación que tenga, desmarca la casilla.
uploading = Copiando al router
percent-sent = { $number } % enviado
percent-received = { $number } % recibido
photo = Foto
photo-named = Foto: { $name }
video = Video
audio = Audio
file = Archivo

## Search

search = Buscar
search-label = Buscar en tus mensajes
search-none = Ningún mensaje tiene esas palabras.
search-none-yet = Ningún mensaje reciente tiene esas palabras.
search-older = Buscar en mensajes anteriores

## Contacts

add-contact = Añadir un contacto
their-name = Cómo llamas a esta persona
invite-title = Invitar a alguien
invite-more = Necesita un router como el tuyo o una cuenta en este.
invite-make = Crear una invitación
invite-again = Crear otra invitación
invitation = Invitación
invitation-for = Invitación para { $name }
invitation-more = Dásela solo a { $name }: por correo, en un chat o en una memoria USB. Quien la use primero será tu contacto.
invitation-local = Solo funciona en esta casa y en las casas vecinas, porque el router no está conectado con el exterior.
invitation-until = Se puede aceptar hasta el { $time }.
invitation-long = Algunos chats cortan los textos largos, así que un archivo es más seguro.
invitation-file-name = invitacion.txt
share = Compartir
copy = Copiar
copied = Copiada.
save-file = Guardar como archivo
accept-title = Aceptar una invitación
accept-paste = Pega la invitación
accept-file = Elegir un archivo
accept = Aceptar
state-invited = Invitación pendiente
state-blocked = Contacto bloqueado
state-lapsed = Necesita otra invitación
invited-more = Podrás escribir en cuanto { $name } acepte y la noticia llegue aquí.
blocked-more = Has bloqueado a { $name }.
lapsed-more = Llevas demasiado tiempo sin contacto con { $name }. Lo que escribas esperará hasta que haya una invitación nueva, tuya o suya.
safety-number = Número de seguridad
safety-more = Compáralo con el número que ve { $name }, en persona o en una llamada. Si son iguales, nadie se ha metido en medio.
safety-changed = El número de seguridad cambió el { $time }. Puede que tenga un router nuevo o que otra persona haya usado la invitación.
safety-compare = Comparar los números
rename = Cambiar el nombre
unreachable = ¿Ya no le llegan tus mensajes?
unreachable-more = Si { $name } ha perdido su router, una invitación nueva restablece el contacto. Tus mensajes se conservan.
block = Bloquear
block-more = Los mensajes de { $name } serán rechazados, y lo notará.
block-confirm = Bloquear a { $name }
unblock = Desbloquear
remove = Eliminar
remove-more = Esto bloquea a { $name } y borra del router toda la conversación. No se puede deshacer.
remove-confirm = Eliminar y borrar los mensajes

## Settings

settings = Ajustes
sessions = Dónde tienes la sesión abierta
sessions-more = Para entrar en otro teléfono, abre allí esta misma dirección y escribe el nombre { $name } y tu frase secreta.
session-this = Este dispositivo
session-unknown = Navegador desconocido
session-opened = Inicio de sesión: { $time }
session-used = Último uso: { $time }
session-end = Cerrar esa sesión
passphrase-change = Cambiar la frase secreta
passphrase-change-more = Se cerrará la sesión en tus otros dispositivos. Si olvidas la frase nueva, perderás tus mensajes para siempre.
passphrase-old = Frase secreta actual
passphrase-new = Frase secreta nueva
passphrase-changed = Tu frase secreta ha cambiado.
sign-out = Cerrar sesión

## Errors

error-title = No ha funcionado
error-home = Ir al inicio
error-not-found = Aquí no hay nada. Puede que se haya eliminado.
error-signed-out = Tu sesión se ha cerrado. Recarga la página para entrar de nuevo.
error-foreign = Esto vino de otro sitio web, así que no se hizo nada.
error-stale-page = Esta página ya no está al día. Recárgala e inténtalo de nuevo.
error-refused = Eso no se puede hacer ahora. Recarga la página e inténtalo de nuevo.
error-busy = El router no puede hacerlo ahora mismo. Inténtalo en un momento y, si sigue igual, avisa a quien se encarga de él.
error-cut = La conexión con el router era demasiado lenta. Inténtalo de nuevo.
error-failed = El router tiene un problema. Avisa a quien se encarga de él.
error-full = El router está lleno. Elimina algunos archivos grandes e inténtalo de nuevo.
error-too-large = Es demasiado grande. Un archivo puede tener hasta 1 GB, y un texto unas 20 páginas.
error-no-files = Este contacto es una aplicación que no puede recibir archivos desde aquí.
error-link-spent = Este enlace ya se usó o ha caducado. Si tienes una frase secreta, ve al inicio y entra. Si no, pide un enlace nuevo.
error-sign-in = El nombre o la frase secreta no son correctos.
error-passphrase-wrong = La frase secreta no es correcta.
error-passphrase-short = La frase secreta necesita al menos 8 caracteres.
error-passphrases-differ = Las dos frases no son iguales.
error-guesses = { $count ->
    [one] Demasiados intentos fallidos. Espera { $number } minuto e inténtalo de nuevo.
   *[other] Demasiados intentos fallidos. Espera { $number } minutos e inténtalo de nuevo.
 }
error-name = Un nombre debe tener entre 1 y 64 caracteres, en una sola línea.
error-name-taken = Ya tienes un contacto con ese nombre. Elige otro.
error-same-contact = Esta persona ya está entre tus contactos, con otro nombre.
error-blocked = Has bloqueado este contacto. Desbloquéalo primero.
error-invitation-absent = Ahí no hay ninguna invitación. Las invitaciones empiezan por «awalad-invitation».
error-invitation-damaged = La invitación está dañada o incompleta. Pídela de nuevo, como archivo.
error-invitation-too-new = Esta invitación necesita una versión más reciente del programa del router.
error-invitation-several = Ahí hay varias invitaciones. Deja solo una.
error-invitation-expired = La invitación ha caducado. Pide una nueva.
error-invitation-early = La invitación aún no es válida. Uno de los dos routers tiene mal el reloj.
error-invitation-own = Esta invitación es tuya. Dásela a la otra persona.
error-invitation-local = Esta invitación solo funciona en la casa donde se creó y en las casas vecinas. Pide una nueva cuando su router esté conectado.
