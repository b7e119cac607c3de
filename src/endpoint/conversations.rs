//! An account's history as conversations: listing them, paging back through one, and searching.

use std::time::Duration;

use tokio::time::timeout;

use super::error::{ErrorKind, Result};
use super::history::{number_of, view};
use super::names::{Name, searchable};
use super::records::{Account, Contact, Db, MessageOrder};
use super::views::{ContactView, Conversation, MessagePage, MessageView, Paging, SearchResults};
use super::{Access, Endpoint, contacts};

const PAGE_LEN: usize = 40;
const MAX_RESULTS: usize = 30;
/// One search decrypts messages for at most this long, and then says where to go on.
const SEARCH_TIME: Duration = Duration::from_secs(3);

impl Endpoint {
    /// Lists the conversations, the one with the latest message first.
    pub async fn conversations(&self, access: &Access) -> Result<Vec<Conversation>> {
        let mut conversations = Vec::new();
        let ids = self.records.read().await?.contact_ids(access.account).await?;
        for id in ids {
            match self.conversation(access, id).await {
                Err(error) if error.kind == ErrorKind::NotFound => {}
                found => conversations.push(found?),
            }
        }
        conversations
            .sort_by_key(|each| std::cmp::Reverse(each.last.as_ref().map(|last| last.number)));
        Ok(conversations)
    }

    pub async fn conversation(&self, access: &Access, id: i64) -> Result<Conversation> {
        let mut db = self.records.read().await?;
        let (account, contact) = own_contact(&mut db, access, id).await?;
        let last = db
            .messages(MessageOrder::WithContactBackwards(id), i64::MAX, 1, usize::MAX)
            .await?
            .pop();
        let unread = db.count_unread(id).await?;
        let unheeded_change = match contact.key_changed_at {
            Some(at) if db.last_written_at(id).await? < Some(at) => Some(at),
            _ => None,
        };
        drop(db);
        let (key, now) = (access.sealing_key(&account)?, self.now().ok());
        let mut last = last.map(|last| view(&account, &last, key.as_ref(), now));
        // A list shows one line of it, and may have a thousand such.
        if let Some(text) = last.as_mut().and_then(|last| last.text.as_mut()) {
            *text = text.chars().take(100).collect();
        }
        Ok(Conversation {
            id,
            contact: self.contact_view(&account, &contact),
            unread,
            unheeded_change,
            last,
        })
    }

    /// The id of the conversation with a contact.
    pub async fn conversation_id(&self, access: &Access, name: &str) -> Result<i64> {
        Ok(contacts::find(&mut self.records.read().await?, access, name).await?.1.id)
    }

    /// Gives one page of a conversation, oldest first.
    pub async fn conversation_page(
        &self,
        access: &Access,
        id: i64,
        paging: &Paging,
    ) -> Result<MessagePage> {
        let (account, _) = own_contact(&mut self.records.read().await?, access, id).await?;
        let (forwards, backwards) =
            (MessageOrder::WithContact(id), MessageOrder::WithContactBackwards(id));
        let (order, from) = match paging {
            Paging::Latest => (backwards, i64::MAX),
            Paging::Before(message) => (backwards, number_of(&account, message)?),
            Paging::UpTo(message) => (backwards, number_of(&account, message)?.saturating_add(1)),
            Paging::After(message) => (forwards, number_of(&account, message)?),
        };
        let page = self.page(access, order, from, PAGE_LEN, Duration::ZERO).await?;
        let mut messages: Vec<_> = page.into_iter().map(|event| event.message).collect();
        messages.sort_by_key(|message| message.number);
        let mut db = self.records.read().await?;
        let mut has_beyond = async |order, end: Option<&MessageView>| match end {
            Some(end) => Ok(!db.messages(order, end.number, 1, usize::MAX).await?.is_empty()),
            None => Result::<bool>::Ok(false),
        };
        let has_older = has_beyond(backwards, messages.first()).await?;
        let has_newer = has_beyond(forwards, messages.last()).await?;
        Ok(MessagePage { messages, has_older, has_newer })
    }

    /// The numbers of a conversation's latest hundred messages, oldest first.
    pub async fn latest_numbers(&self, access: &Access, id: i64) -> Result<Vec<i64>> {
        let mut db = self.records.read().await?;
        own_contact(&mut db, access, id).await?;
        db.latest_numbers(id).await
    }

    /// Marks as read what the conversation had at the account's event `position`.
    pub async fn mark_read(&self, access: &Access, id: i64, position: u64) -> Result<()> {
        let mut db = self.records.write().await?;
        own_contact(&mut db, access, id).await?;
        let position = position.min(db.last_event(access.account).await?);
        db.mark_read(id, position.try_into().unwrap_or(i64::MAX)).await?;
        db.commit().await
    }

    pub async fn rename_contact(
        &self,
        access: &Access,
        id: i64,
        name: &str,
    ) -> Result<ContactView> {
        let (name, mut db) = (Name::new(name)?, self.records.write().await?);
        let (account, contact) = own_contact(&mut db, access, id).await?;
        if let Some(other) = db.contact_named(access.account, &name).await?.filter(|it| it.id != id)
        {
            let reason = format!("{} is a contact already", other.name);
            return Err(ErrorKind::Conflict.because(reason).coded("name-taken"));
        }
        db.rename_contact(id, &name).await?;
        db.commit().await?;
        Ok(ContactView { name: name.shown, ..self.contact_view(&account, &contact) })
    }

    /// Finds the messages whose text or file name has all of `words`, newest first, among those
    /// `before` one. The history is encrypted and has no index, so each message has to be opened.
    pub async fn search(
        &self,
        access: &Access,
        words: &str,
        before: Option<&str>,
    ) -> Result<SearchResults> {
        let account = self.records.read().await?.account(access.account).await?;
        let mut from = before.map_or(Ok(i64::MAX), |id| number_of(&account, id))?;
        let (words, started) = (searchable(words), tokio::time::Instant::now());
        let matches = |message: &MessageView| {
            let texts = message.text.iter().chain(message.file.as_ref().map(|file| &file.name));
            let text = texts.map(|text| searchable(text)).collect::<Vec<_>>().join("\n");
            words.split_whitespace().all(|word| text.contains(word))
        };
        let mut results = SearchResults { messages: Vec::new(), go_on_before: None };
        loop {
            let order = MessageOrder::OfAccountBackwards(account.id);
            let page = self.page(access, order, from, usize::MAX, Duration::ZERO).await?;
            if page.is_empty() {
                return Ok(SearchResults { go_on_before: None, ..results });
            }
            for mut message in page.into_iter().map(|event| event.message) {
                (from, results.go_on_before) = (message.number, Some(message.id.clone()));
                if matches(&message) {
                    message.text = message.text.map(|text| excerpt(&text, &words));
                    results.messages.push(message);
                }
                if results.messages.len() == MAX_RESULTS {
                    return Ok(results);
                }
            }
            if started.elapsed() > SEARCH_TIME {
                return Ok(results);
            }
        }
    }

    pub async fn count_waiting(&self, access: &Access) -> Result<u64> {
        self.records.read().await?.count_waiting(access.account).await
    }

    /// Waits up to `wait` for the account's latest event to be another than `position`, and gives it.
    pub async fn await_event(&self, access: &Access, position: u64, wait: Duration) -> Result<u64> {
        let mut commits = self.records.commits();
        let waiting = async {
            loop {
                let latest = self.latest_event(access).await?;
                if latest != position || commits.changed().await.is_err() {
                    return Ok(latest);
                }
            }
        };
        timeout(wait, waiting).await.unwrap_or(Ok(position))
    }
}

async fn own_contact(db: &mut Db, access: &Access, id: i64) -> Result<(Account, Contact)> {
    let (account, contact) = (db.account(access.account).await?, db.contact(id).await?);
    if contact.account != account.id {
        return Err(ErrorKind::NotFound.because("there is no such contact"));
    }
    Ok((account, contact))
}

/// The part of a text that starts a few words before the first of the `words` that were searched for.
fn excerpt(text: &str, words: &str) -> String {
    let (first, all) =
        (words.split_whitespace().next().unwrap_or_default(), text.split_whitespace());
    let skipped = all
        .clone()
        .position(|word| searchable(word).contains(first))
        .unwrap_or(0)
        .saturating_sub(4);
    let rest = all.skip(skipped).flat_map(|word| word.chars().chain([' '])).take(200);
    (skipped > 0).then_some('…').into_iter().chain(rest).collect::<String>().trim_end().into()
}
