// A stand-in PoHTTP server (RS-007).
import { HttpsListener } from './listener.mjs';

export class InternetEndpoint extends HttpsListener {
  /** The parcels that were answered with a 2xx. */
  delivered = [];
  /** Tests replace this function. It returns a status or a whole answer, or returns nothing to hang up. */
  answer = () => 202;

  async respond(request) {
    const given = await this.answer(request);
    const answer = typeof given === 'number' ? { status: given } : given;
    if (answer?.status < 300) this.delivered.push(request.body);
    return answer;
  }

  attemptsAt(parcel) {
    return this.requests.filter(({ body }) => body.equals(parcel));
  }
}
